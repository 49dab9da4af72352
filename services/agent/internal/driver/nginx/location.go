package nginx

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/request/location"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// match is one of the locations that serve a route.
type match struct {
	modifier location.Modifier
	path     string
	// implied is set if the path is not the route's own.
	implied bool
}

// matchesFor returns the locations of a route. Whole segments take two: the path itself, and all beneath it.
func (o serviceOptions) matchesFor(path string) []match {
	if !o.wholeSegments || !o.modifier.IsPrefix() || strings.HasSuffix(path, "/") {
		return []match{{modifier: o.modifier, path: path}}
	}
	return []match{{modifier: "=", path: path}, {modifier: o.modifier, path: path + "/", implied: true}}
}

// locationBody is what the locations of a route hold.
type locationBody struct {
	// first runs once for a call. The guard's second location repeats lines, and then last, after which no `if` runs.
	first, lines, last []string
	// ordinary is set if only the upstream block differs from that of a service with no options.
	ordinary bool
	// guardable is set if the location needs the guard against sending a call twice, and can have it.
	guardable bool
	h2c       bool
}

func (b locationBody) all() []string { return slices.Concat(b.first, b.lines, b.last) }

// locationBody returns what serves one route. The directives are those of [directivesFor].
func (s *renderedService) locationBody(path, target string, directives []string, opts serviceOptions, can features) locationBody {
	// The Lua balancer answers 503 itself, so that the first node and the last cost no reload.
	plain := target == s.name && opts.locationSnippet == ""
	b := locationBody{h2c: opts.h2c}
	if can.accessLog || opts.h2c {
		b.first = []string{setBlock(s.name)}
	}
	if len(s.Nodes) == 0 && (!s.usesLua || !plain) {
		b.lines = []string{"return 503;"}
		return b
	}
	b.ordinary = plain && opts.modifier == "" && !opts.stripPrefix && !opts.wholeSegments && slices.Equal(directives, ordinaryDirectives[can.lua])
	b.guardable = !s.usesLua && target == s.name && opts.allowsGuard()

	switch {
	case opts.h2c:
		b.lines = []string{"grpc_pass " + quote("grpc://"+target) + ";"}
		if !opts.locationSets["access_log"] {
			b.lines = append(b.lines, can.grpcLogDirectives()...)
		}
	case opts.stripPrefix:
		b.lines = []string{"proxy_pass " + quote("http://"+target+"/$ballast_rest") + ";"}
	default:
		b.lines = []string{"proxy_pass " + quote("http://"+target) + ";"}
	}
	b.lines = append(b.lines, directives...)
	if opts.stripPrefix {
		b.first = append(b.first, stripLines(path, opts.h2c)...)
		if header := opts.module() + "_set_header X-Forwarded-Prefix"; !opts.locationSets[directiveKey(header)] {
			b.lines = append(b.lines, header+" "+forwardedPrefix(path)+";")
		}
		if opts.h2c {
			b.last = []string{"rewrite ^ /$ballast_h2c_path break;"}
		}
	}
	if opts.locationSnippet != "" {
		b.lines = append(b.lines, opts.locationSnippet)
	}
	return b
}

// setBlock returns the directive that tells the logs, and the locations that services share, whose call this is.
func setBlock(name string) string { return fmt.Sprintf("set $ballast_block %s;", name) }

// directivesFor returns a location's shipped directives, except those that its snippet sets.
func directivesFor(templateName string, opts serviceOptions, usesLua bool) (directives []string, err error) {
	input := template.Input{Extra: lbr.Options{
		"module":         opts.module(),
		"h2c":            opts.h2c,
		"connectTimeout": nginxTime(opts.timeouts.Connect),
		"readTimeout":    nginxTime(opts.timeouts.Read),
		"sendTimeout":    nginxTime(max(opts.timeouts.Read, time.Minute)),
		"clientTimeout":  nginxTime(max(opts.timeouts.Read, time.Hour)),
		"retryWindow":    nginxTime(opts.retryWindow()),
		"lua":            usesLua,
	}}
	named := namedTemplates[cmp.Or(templateName, "default")]
	if opts.h2c {
		named = h2cTemplate
	}
	for _, t := range []*template.Template{commonTemplate, named} {
		text, err := t.Render(context.Background(), template.Settings{}, input)
		if err != nil {
			return nil, err
		}
		for line := range strings.Lines(text) {
			if !opts.locationSets[directiveKey(line)] {
				directives = append(directives, strings.TrimSpace(line)+";")
			}
		}
	}
	return directives, nil
}
