package nginx

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// index returns the file that includes every site's files, with a server block
// for each host and one for all others. It names each file, so that nginx loads
// no stray one.
func index(listen string, sites []*site) string {
	var out strings.Builder
	out.WriteString("# Written by Ballast, which undoes any edit.\n")
	byHost := map[string][]part{"": nil}
	for _, s := range slices.SortedFunc(slices.Values(sites), func(a, b *site) int { return cmp.Compare(a.name, b.name) }) {
		for _, file := range s.httpFiles {
			fmt.Fprintf(&out, "include %s;\n", file)
		}
		for _, p := range s.parts {
			for _, host := range p.hosts {
				byHost[host] = append(byHost[host], p)
			}
		}
	}
	for _, host := range slices.Sorted(maps.Keys(byHost)) {
		parts := byHost[host]
		if host == "" {
			fmt.Fprintf(&out, "\nserver {\n    listen %s default_server;\n", listen)
		} else {
			fmt.Fprintf(&out, "\nserver {\n    listen %s;\n    server_name %s;\n", listen, quote(host))
			parts = slices.Concat(parts, fallbacks(parts, byHost[""]))
		}
		for _, p := range parts {
			fmt.Fprintf(&out, "    include %s;\n", p.file)
		}
		// The empty prefix matches last, and leaves / free for a service.
		out.WriteString("    location \"\" { return 404; }\n}\n")
	}
	return out.String()
}

// fallbacks returns the parts for any host that a host's own parts do not cover.
// nginx picks the longest prefix in a block, but a host's own route must win over a longer one.
func fallbacks(own, anyHost []part) []part {
	ownFiles := map[string]bool{}
	var prefixes []string
	for _, p := range own {
		ownFiles[p.file] = true
		prefixes = append(prefixes, p.paths...)
	}
	uncovered := func(path string) bool {
		return !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(path, prefix) })
	}
	var result []part
	for _, p := range anyHost {
		if !ownFiles[p.file] && slices.ContainsFunc(p.paths, uncovered) {
			result = append(result, p)
		}
	}
	return result
}
