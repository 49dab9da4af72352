package haproxy

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
)

const (
	// routesFile holds prefixes, and exactRoutesFile whole paths.
	routesFile      = "routes.map"
	exactRoutesFile = "exact-routes.map"
	// wildcardMark follows a wildcard's domain in a key. No call can pose as that, since its host is put in lower case.
	wildcardMark = ":ANY"
	// noBackend is the route target of a service whose templates define no backend. It answers 503.
	noBackend = "ballast:none"
	// clientTimeout is the frontend's `timeout client`.
	clientTimeout = 75 * time.Second
	// longestCut is how many bytes of a prefix one rule cuts. A longer pattern could exceed a regex library's limits.
	longestCut = 32
)

var (
	mapHost = regexp.MustCompile(`^((\*\.)?[\w-][\w.-]*|\[[\da-f:.]+\])?$`)
	mapPath = regexp.MustCompile(`^[^\s\p{Cc}]*$`)
)

// checkRoutes refuses a route that would not be one word of the map, which has no quoting.
func checkRoutes(routes []driver.Route) error {
	for _, route := range routes {
		switch {
		case !mapHost.MatchString(route.Host):
			return fmt.Errorf("the domain %q is not a host name that can be served", route.Host)
		case !mapPath.MatchString(route.Path):
			return fmt.Errorf("the path %.100q must have no space or control character", route.Path)
		}
	}
	return nil
}

// routeTable is every service's routes, as maps and the frontend's rules that read them. Each look-up is in a tree, and
// their number does not grow with the services. A feature that no service uses has no rule.
//
// A key is a host and a path. A value has these fields, with a bar between them: the backend, the service's id in
// base64, the client's timeout in milliseconds, and the length and the escaped text of the prefix to cut.
// No text of a user's is in a rule.
type routeTable struct {
	prefixes, exact map[string]string
	// wildcardLabels holds how many labels the wildcards have after their star.
	wildcardLabels map[int]bool
	// longestPrefix is the most bytes that any route cuts, or -1 if no route has stripPrefix.
	longestPrefix int
	// longestSilence is the highest of the client's timeouts.
	longestSilence time.Duration
}

func newRouteTable(services renderedServices) *routeTable {
	t := &routeTable{prefixes: map[string]string{}, exact: map[string]string{}, wildcardLabels: map[int]bool{}, longestPrefix: -1}
	for _, s := range services {
		silence := clientTimeout
		if s.options.Protocol == lbr.H2C {
			silence = max(silence, s.Timeouts.Read)
		}
		t.longestSilence = max(t.longestSilence, silence)
		target := fmt.Sprintf("%s|%s|%d", cmp.Or(s.layout.entry, noBackend), base64.StdEncoding.EncodeToString([]byte(s.ID())), silence.Milliseconds())
		for _, route := range s.Spec.Routes {
			t.add(route, s.options, target)
		}
	}
	return t
}

func (t *routeTable) add(route driver.Route, ballast lbr.BallastOptions, value string) {
	key := route.Host + route.Path
	if route.IsWildcard() {
		key = strings.TrimPrefix(route.Host, "*.") + wildcardMark + route.Path
		t.wildcardLabels[strings.Count(route.Host, ".")] = true
	}
	if ballast.StripPrefix {
		prefix := strings.TrimRight(route.Path, "/")
		value += fmt.Sprintf("|%d|%s", len(prefix), options.ForwardedPrefix(prefix))
		t.longestPrefix = max(t.longestPrefix, len(prefix))
	}
	if !ballast.WholeSegments || strings.HasSuffix(route.Path, "/") {
		t.prefixes[key] = value
		return
	}
	// A route that itself ends with that slash is longer, and wins.
	t.exact[key], t.prefixes[key+"/"] = value, cmp.Or(t.prefixes[key+"/"], value)
}

func (t *routeTable) files() fileset.Files {
	files := fileset.Files{routesFile: mapText(t.prefixes)}
	if len(t.exact) > 0 {
		files[exactRoutesFile] = mapText(t.exact)
	}
	return files
}

func mapText(entries map[string]string) string {
	var text strings.Builder
	text.WriteString("# Written by Ballast, which undoes any edit.\n")
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		text.WriteString(key + " " + entries[key] + "\n")
	}
	return text.String()
}

// rules returns the frontend's lines that set txn.route from txn.host and txn.path, and act on its options.
func (t *routeTable) rules() string {
	return indent(slices.Concat(t.matchRules(), t.timeoutRules(), t.stripRules()))
}

// passOnRules returns the lines for a call that is passed on, whose service is not known.
func (t *routeTable) passOnRules() string {
	if t.longestSilence <= clientTimeout {
		return ""
	}
	rule := fmt.Sprintf("http-request set-timeout client %dms if routed", t.longestSilence.Milliseconds())
	return indent([]string{".if version_atleast(2.9)", rule, ".endif"})
}

func indent(lines []string) string { return "    " + strings.Join(lines, "\n    ") + "\n" }

func (t *routeTable) matchRules() (lines []string) {
	lookUp := func(key, condition string) {
		const rule = "http-request set-var(txn.route) %s,%s(%s) if !routed%s"
		if len(t.exact) > 0 {
			lines = append(lines, fmt.Sprintf(rule, key, "map_str", exactRoutesFile, condition))
		}
		lines = append(lines, fmt.Sprintf(rule, key, "map_beg", routesFile, condition))
	}
	lookUp("var(txn.host),concat(,txn.path)", "")
	for _, labels := range slices.Backward(slices.Sorted(maps.Keys(t.wildcardLabels))) {
		lookUp(fmt.Sprintf("var(txn.host),field(-1,.,%d),concat(%s,txn.path)", labels, wildcardMark),
			fmt.Sprintf(" { var(txn.host),field(-%d,.,0) -m len gt 0 }", labels+1))
	}
	lookUp("var(txn.path)", "")
	return append(lines, "http-request return status 404 unless routed")
}

func (t *routeTable) timeoutRules() []string {
	if t.longestSilence <= clientTimeout {
		return nil
	}
	return []string{
		"# The client of a stream may be silent for as long as its node. Before 2.8 only the node's timeout counts.",
		".if version_atleast(2.9)",
		"http-request set-timeout client var(txn.route),field(3,|)",
		".elif version_atleast(2.8)",
		fmt.Sprintf("timeout client %dms", t.longestSilence.Milliseconds()),
		".endif",
	}
}

func (t *routeTable) stripRules() []string {
	if t.longestPrefix < 0 {
		return nil
	}
	lines := []string{
		"http-request set-var(txn.cut) var(txn.route),field(4,|),add(0) if { var(txn.route),field(4,|) -m len gt 0 }",
		"acl strips var(txn.cut) -m found",
		"http-request set-var(txn.rest) path if strips",
		"# The prefix is cut in steps that add up to its length. A byte may be escaped, and a slash repeated.",
	}
	const cut = `http-request set-var(txn.rest) 'var(txn.rest),regsub("^((/+|%%2[fF])+|%%..|[^/%%]){%d}","")' if strips { var(txn.cut)%s }`
	for length := longestCut; length <= t.longestPrefix; length += longestCut {
		lines = append(lines, fmt.Sprintf(cut, longestCut, fmt.Sprintf(" -m int ge %d", length)))
	}
	for bit := 1; bit < longestCut; bit *= 2 {
		lines = append(lines, fmt.Sprintf(cut, bit, fmt.Sprintf(",and(%d) -m int gt 0", bit)))
	}
	return append(lines,
		"# The cleaned path is shorter than the prefix and the rest together if the path has a dot segment.",
		`http-request set-var(txn.length) 'var(txn.rest),url_dec,regsub("//+","/",g),length,add(txn.cut)' if strips`,
		"http-request return status 400 if strips !{ var(txn.path),length,sub(txn.length) -m int 0 }",
		`http-request return status 400 if strips { var(txn.rest),url_dec -m reg '^\.\.?(/|$)' }`,
		`http-request set-path '/%[var(txn.rest),regsub("^(/+|%2[fF])+",""),ltrim(/)]' if strips`,
		"http-request set-var(txn.outer) req.fhdr(x-forwarded-prefix,1) if strips trusted",
		"http-request set-var-fmt(txn.prefix) %[var(txn.outer)]%[var(txn.route),field(5,|)] if strips",
		"http-request del-header X-Forwarded-Prefix if strips",
		"http-request set-header X-Forwarded-Prefix %[var(txn.prefix)] if strips { var(txn.prefix) -m len gt 0 }",
	)
}
