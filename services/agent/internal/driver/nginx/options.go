package nginx

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/request/location"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
)

// The options that the shipped templates read.
const (
	modifierOption        = location.ModifierOption
	overrideOption        = "nginxProxyPassOverride"
	connectTimeoutOption  = options.ConnectTimeoutOption
	readTimeoutOption     = options.ReadTimeoutOption
	serverSnippetOption   = "nginxExtraConfigs"
	locationSnippetOption = "nginxExtraLocationConfigs"
	upstreamSnippetOption = "nginxExtraUpstreamConfigs"
)

// retryMargin leaves time for a retry after a connect timeout.
const retryMargin = time.Second

// serviceOptions is a service's validated options.
type serviceOptions struct {
	modifier                                        location.Modifier
	timeouts                                        options.Timeouts
	serverSnippet, locationSnippet, upstreamSnippet string
	h2c, stripPrefix, wholeSegments                 bool
	// locationSets and upstreamSets hold the [directiveKey] of each directive in the snippets.
	locationSets, upstreamSets map[string]bool
}

// retryWindow is how long after a call's start nginx may still send it to another node.
func (o serviceOptions) retryWindow() time.Duration { return o.timeouts.Connect + retryMargin }

// module begins the names of the directives that pass a call on.
func (o serviceOptions) module() string {
	if o.h2c {
		return "grpc"
	}
	return "proxy"
}

// allowsLua reports whether the snippets leave it to Ballast which node a call goes to, and when it goes to another.
func (o serviceOptions) allowsLua() bool {
	return strings.TrimSpace(o.upstreamSnippet) == "" && !mentions(o.serverSnippet+"\n"+o.locationSnippet, nextUpstream)
}

func readOptions(service driver.Service) (serviceOptions, error) {
	timeouts, err := options.ReadTimeouts(service.Definition, "nginx")
	if err != nil {
		return serviceOptions{}, err
	}
	given, own := service.Definition.Options, service.Options()
	o := serviceOptions{
		modifier: location.ModifierOf(given), timeouts: timeouts,
		h2c: own.Protocol == lbr.H2C, stripPrefix: own.StripPrefix, wholeSegments: own.WholeSegments,
	}
	if !o.modifier.IsLiteral() && !o.modifier.IsRegexp() {
		return serviceOptions{}, fmt.Errorf("option %s is %q: want one of =, ^~, ~ and ~*", modifierOption, o.modifier)
	}
	snippets := map[string]string{}
	for _, name := range []string{serverSnippetOption, locationSnippetOption, upstreamSnippetOption} {
		if snippets[name], err = readSnippet(given, name); err != nil {
			return serviceOptions{}, err
		}
		if mentions(snippets[name], logByLua) {
			return serviceOptions{}, fmt.Errorf("option %s has a log_by_lua directive, which would keep Ballast from seeing that calls have ended", name)
		}
	}
	o.serverSnippet, o.locationSnippet, o.upstreamSnippet = snippets[serverSnippetOption], snippets[locationSnippetOption], snippets[upstreamSnippetOption]
	o.locationSets = directiveKeys(o.locationSnippet)
	o.upstreamSets = directiveKeys(o.upstreamSnippet)
	return o, nil
}

func optionText(given lbr.Options, name string) string {
	if given[name] == nil {
		return ""
	}
	return strings.TrimSpace(fmt.Sprint(given[name]))
}

func readSnippet(given lbr.Options, name string) (string, error) {
	invalid := fmt.Errorf("option %s must be nginx configuration, as a string or a list of strings", name)
	switch items := given[name].(type) {
	case nil:
		return "", nil
	case string:
		return items, nil
	case []string:
		return strings.Join(items, "\n"), nil
	case []any:
		lines := make([]string, len(items))
		for i, item := range items {
			var ok bool
			if lines[i], ok = item.(string); !ok {
				return "", invalid
			}
		}
		return strings.Join(lines, "\n"), nil
	default:
		return "", invalid
	}
}

var (
	commentPattern    = regexp.MustCompile(`(?m)(^|\s)#.*$`)
	innerBlockPattern = regexp.MustCompile(`(?s)(^|[^$])\{[^{}]*\}`)

	logByLua     = regexp.MustCompile(`\blog_by_lua`)
	nextUpstream = regexp.MustCompile(`\b(proxy|grpc)_next_upstream\b`)
)

// mentions reports whether a snippet matches outside its comments.
func mentions(snippet string, pattern *regexp.Regexp) bool {
	return pattern.MatchString(commentPattern.ReplaceAllString(snippet, ""))
}

// directiveKeys returns the keys of a snippet's own directives, and not of those in its blocks.
func directiveKeys(snippet string) map[string]bool {
	snippet = innerBlockPattern.ReplaceAllString(commentPattern.ReplaceAllString(snippet, ""), "$1;")
	keys := map[string]bool{}
	for directive := range strings.SplitSeq(snippet, ";") {
		keys[directiveKey(directive)] = true
	}
	return keys
}

// directiveKey is the same for two directives that set the same thing.
func directiveKey(directive string) string {
	words := append(strings.Fields(directive), "", "")
	if words[0] == "proxy_set_header" || words[0] == "grpc_set_header" {
		return words[0] + " " + strings.ToLower(strings.Trim(words[1], `"'`))
	}
	return words[0]
}

// ignoredOptions warns of each option that seems meant for nginx, but that the shipped templates do not read.
func ignoredOptions(given lbr.Options) (warnings []driver.Warning) {
	for _, name := range slices.Sorted(maps.Keys(given)) {
		switch name {
		case modifierOption, overrideOption, connectTimeoutOption, readTimeoutOption,
			serverSnippetOption, locationSnippetOption, upstreamSnippetOption:
		default:
			if strings.HasPrefix(name, "nginx") || name == "proxyConfig" || name == "upstreamConfig" {
				warnings = append(warnings, options.Ignored(name, "stock nginx templates"))
			}
		}
	}
	return warnings
}

// nginxTime spells a duration for nginx.
func nginxTime(d time.Duration) string {
	if d%time.Second == 0 {
		return fmt.Sprintf("%ds", d/time.Second)
	}
	return fmt.Sprintf("%dms", d.Milliseconds())
}
