package nginx

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/request/location"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
)

// blockVariable holds the upstream block of the longest mapped route that a call matches. See [fallbacks].
const blockVariable = "$ballast_any_host"

// plainPath matches a path that is short and simple enough for a regular expression.
var plainPath = regexp.MustCompile(`^[\w/.~-]{1,1000}$`)

// indexFile returns the file that includes every service's files, with a server block for each host and one for all
// other hosts. It uses no wildcard, so nginx loads no file that the agent did not write.
func indexFile(listens []string, services renderedServices, hasLua bool) string {
	var out strings.Builder
	out.WriteString("# Written by Ballast, which undoes any edit.\n")
	byHost := map[string][]part{"": nil}
	for _, s := range slices.SortedFunc(maps.Values(services), func(a, b *renderedService) int { return cmp.Compare(a.name, b.name) }) {
		for _, file := range s.httpFiles {
			fmt.Fprintf(&out, "include %s;\n", file)
		}
		for _, p := range s.parts {
			for _, host := range p.hosts {
				byHost[host] = append(byHost[host], p)
			}
		}
	}
	for host, parts := range byHost {
		byHost[host] = withoutDisplaced(parts)
	}
	anyHost := newFallbacks(byHost[""])
	if len(byHost) > 1 {
		anyHost.writeMap(&out)
	}
	for _, host := range slices.Sorted(maps.Keys(byHost)) {
		parts, useMap := byHost[host], false
		if host == "" {
			fmt.Fprintf(&out, "\nserver {\n    listen %s default_server;\n", strings.Join(listens, " default_server;\n    listen "))
		} else {
			fmt.Fprintf(&out, "\nserver {\n    listen %s;\n    server_name %s;\n", strings.Join(listens, ";\n    listen "), quote(host))
			parts, useMap = anyHost.complete(withWildcards(host, byHost))
		}
		writeLocations(&out, parts, useMap, hasLua)
		out.WriteString("}\n")
	}
	return out.String()
}

// withoutDisplaced drops from one host's parts each implied one whose path is a route's own.
func withoutDisplaced(parts []part) []part {
	taken := map[string]bool{}
	for _, p := range parts {
		if !p.implied && p.modifier.IsPrefix() {
			for _, path := range p.paths {
				taken[path] = true
			}
		}
	}
	return slices.DeleteFunc(parts, func(p part) bool { return p.implied && taken[p.paths[0]] })
}

// withWildcards returns a host's own parts, and what the wildcards that cover it add to them, longest first.
func withWildcards(host string, byHost map[string][]part) []part {
	parts := byHost[host]
	for _, parent, ok := strings.Cut(strings.TrimPrefix(host, "*."), "."); ok; _, parent, ok = strings.Cut(parent, ".") {
		parts = withUncovered(parts, byHost["*."+parent])
	}
	return parts
}

// withUncovered adds to own those of the others that would get a call. nginx picks the longest prefix in a block, but a
// host's own route must win over a longer one from elsewhere.
func withUncovered(own, others []part) []part {
	parts := slices.Clip(own)
	for _, p := range others {
		included := slices.ContainsFunc(own, func(q part) bool { return q.file == p.file })
		if !included && slices.ContainsFunc(p.paths, func(path string) bool { return !covers(own, path, p.modifier) }) {
			parts = append(parts, p)
		}
	}
	return parts
}

// writeLocations fills a server block. Its last location has the empty prefix, which leaves / free for a service.
func writeLocations(out *strings.Builder, parts []part, useMap, hasLua bool) {
	guarded := !slices.ContainsFunc(parts, func(p part) bool { return p.conflictsWithGuard })
	for _, p := range parts {
		if guarded && p.guardedFile != "" {
			p.file = p.guardedFile
		}
		fmt.Fprintf(out, "    include %s;\n", p.file)
	}
	writeLocation := func(match string, lines ...string) {
		fmt.Fprintf(out, "    location %s {\n        %s\n    }\n", match, strings.Join(lines, "\n        "))
	}
	toBlock := slices.Concat([]string{"proxy_pass http://$ballast_block;"}, ordinaryDirectives[hasLua])
	last := []string{"return 404;"}
	if useMap {
		last = slices.Concat([]string{setBlock(blockVariable), `if ($ballast_block = "") { return 404; }`}, toBlock)
	}
	switch {
	case hasLua:
		fmt.Fprintf(out, "    %s\n", lua.ServerConfig)
	case guarded && (useMap || slices.ContainsFunc(parts, func(p part) bool { return p.block != "" })):
		writeLocation(sharedRetry, retryLines(locationBody{lines: toBlock})...)
		if useMap {
			last = firstTryLines(locationBody{lines: last}, sharedRetry)
		}
	}
	writeLocation(`""`, last...)
}

// fallbacks is the parts with no host, which every host's server block must serve too.
//
// nginx cannot pass a call from one server block to another, and copying every location into every block costs
// hosts times locations. So parts with no options are mapped: they share one location and a map. The rest are
// copied.
type fallbacks struct {
	all, mapped, copied []part
}

func newFallbacks(parts []part) fallbacks {
	f := fallbacks{all: parts}
	special := slices.DeleteFunc(slices.Clone(parts), func(p part) bool { return p.block != "" })
	for _, p := range parts {
		// A copied location would take the calls of a longer route in the map.
		if p.block == "" || covers(special, p.paths[0], p.modifier) {
			f.copied = append(f.copied, p)
		} else {
			f.mapped = append(f.mapped, p)
		}
	}
	return f
}

func (f fallbacks) writeMap(out *strings.Builder) {
	// The first match wins. An internal redirect changes $uri, so the result must not be cached.
	fmt.Fprintf(out, "\nmap $uri %s {\n    volatile;\n", blockVariable)
	longestFirst := func(a, b part) int { return cmp.Compare(len(b.paths[0]), len(a.paths[0])) }
	for _, p := range slices.SortedStableFunc(slices.Values(f.mapped), longestFirst) {
		fmt.Fprintf(out, "    %s %s;\n", quote("~^"+regexp.QuoteMeta(p.paths[0])), p.block)
	}
	out.WriteString("}\n")
}

// complete adds to a host's own parts the fallbacks that they do not cover, and reports whether the host needs the map.
func (f fallbacks) complete(own []part) (parts []part, useMap bool) {
	hasOtherPaths := func(p part) bool { return p.hasOtherPaths }
	copied, useMap := f.copied, len(f.mapped) > 0
	if slices.ContainsFunc(own, hasOtherPaths) || slices.ContainsFunc(copied, hasOtherPaths) {
		copied, useMap = f.all, false
	}
	return withUncovered(own, copied), useMap
}

// covers reports whether the parts match every call that this path does. A regular expression counts as the text
// that it starts with.
func covers(parts []part, path string, modifier location.Modifier) bool {
	start := strings.TrimPrefix(location.Unquote(path), "^")
	isPrefix := func(prefix string) bool { return prefix == "/" || strings.HasPrefix(start, prefix) }
	for _, p := range parts {
		if p.modifier.IsPrefix() && slices.ContainsFunc(p.paths, isPrefix) || p.modifier == modifier && slices.Contains(p.paths, path) {
			return true
		}
	}
	return false
}
