package nginx

import (
	"cmp"
	"context"
	"embed"
	"fmt"
	"maps"
	"strings"

	"github.com/ballast-lb/ballast/internal/request/location"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

//go:embed templates/*.hbs
var templateFiles embed.FS

var (
	mainTemplate     = mustParse("main")
	upstreamTemplate = mustParse("upstream")
	serverTemplate   = mustParse("server")
	locationTemplate = mustParse("location")
	// commonTemplate and a named template together list a location's directives.
	commonTemplate = mustParse("common")
	h2cTemplate    = mustParse("h2c")
	namedTemplates = map[string]*template.Template{"default": mustParse("default"), "streaming": mustParse("streaming")}
	// ordinaryDirectives are those of a location with no options, by whether the Lua balancer picks its nodes.
	ordinaryDirectives = map[bool][]string{
		false: must(directivesFor("default", must(readOptions(driver.Service{})), false)),
		true:  must(directivesFor("default", must(readOptions(driver.Service{})), true)),
	}
)

func mustParse(name string) *template.Template {
	text := must(templateFiles.ReadFile("templates/" + name + ".hbs"))
	return must(template.Parse(template.Source{File: name + ".hbs", Text: string(text)}))
}

// must is for values that depend only on the embedded templates.
func must[T *template.Template | []byte | []string | serviceOptions](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// renderShipped renders Ballast's own templates.
func (s *renderedService) renderShipped(ctx context.Context, settings template.Settings, target string, can features) error {
	definition := s.Spec.Definition
	opts, err := readOptions(s.Spec)
	if err != nil {
		return err
	}
	if err := can.check(opts, optionText(definition.Options, overrideOption) != ""); err != nil {
		return err
	}
	s.Warnings = append(ignoredOptions(definition.Options), can.warnings(opts)...)
	s.retryWindow = opts.retryWindow()
	if opts.locationSets[opts.module()+"_next_upstream_timeout"] {
		s.retryWindow = unbounded
	}
	s.Timeouts, s.h2c = opts.timeouts, opts.h2c
	// With a hash, health factors would move clients to other nodes. With servers in the snippet, they would take those
	// servers' share.
	s.keepEven = opts.upstreamSets["hash"] || opts.upstreamSets["ip_hash"] || opts.upstreamSets["server"]
	if s.usesLua = can.lua && opts.allowsLua(); s.usesLua || s.keepEven {
		s.Weights = nil
	}

	vars := lbr.Options{
		"upstreamName": s.name,
		"h2c":          opts.h2c,
		"snippetSets": map[string]any{
			"keepalive":         opts.upstreamSets["keepalive"],
			"keepalive_timeout": opts.upstreamSets["keepalive_timeout"],
		},
	}
	if s.usesLua {
		s.unreachable, vars["nodesFile"] = nil, lua.NodesFile(s.name)
		s.Files[lua.NodesFile(s.name)] = s.shares().String() + "\n"
	} else {
		vars["servers"] = s.servers()
	}
	// render gives "" once it has failed, and leaves the cause in err.
	render := func(t *template.Template, more lbr.Options) (text string) {
		maps.Copy(vars, more)
		if err == nil {
			text, err = t.Render(ctx, settings, template.Input{Service: definition, Extra: vars})
		}
		return text
	}

	s.addHTTP(render(upstreamTemplate, nil))
	paths, hostsByPath := groupRoutes(s.Spec.Routes)
	if opts.serverSnippet != "" {
		hasOtherPaths := strings.Contains(opts.serverSnippet, "location") || strings.Contains(opts.serverSnippet, "include")
		modifier := opts.modifier
		if opts.wholeSegments {
			// As a prefix, /web would hide another service's /website.
			modifier = "="
		}
		s.addServer(render(serverTemplate, nil), part{
			hosts: hostsOf(s.Spec.Routes), paths: paths, modifier: modifier,
			hasOtherPaths: hasOtherPaths, conflictsWithGuard: mentions(opts.serverSnippet, serverConflict),
		})
	}
	directives, directivesErr := directivesFor(definition.TemplateName, opts, s.usesLua)
	for _, path := range paths {
		body := s.locationBody(path, target, directives, opts, can)
		for _, m := range opts.matchesFor(path) {
			s.addLocation(m, body, part{hosts: hostsByPath[path], conflictsWithGuard: mentions(opts.locationSnippet, locationConflict)}, render)
		}
	}
	return cmp.Or(err, directivesErr)
}

// addLocation completes a part that has its hosts, and adds it with its files.
func (s *renderedService) addLocation(m match, body locationBody, p part, render func(*template.Template, lbr.Options) string) {
	p.paths, p.modifier, p.implied = []string{m.path}, m.modifier, m.implied
	if body.ordinary && plainPath.MatchString(m.path) {
		p.block = s.name
	}
	renderLocation := func(vars lbr.Options) string {
		vars["match"] = strings.TrimSpace(string(m.modifier) + " " + quote(location.Unquote(m.path)))
		vars["nested"] = m.modifier.IsPrefix() && m.path != "/" && strings.HasSuffix(m.path, "/")
		return render(locationTemplate, vars)
	}
	if body.guardable {
		p.guardedFile = fmt.Sprintf("server/%s.%d.guarded.conf", s.name, len(s.parts))
		s.Files[p.guardedFile] = renderLocation(guardedLocation(body, p.block, fmt.Sprintf("@%s.%d", s.name, len(s.parts))))
	}
	s.addServer(renderLocation(lbr.Options{"lines": body.all(), "retryLines": nil}), p)
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// quote makes text one word of nginx's configuration. It does not prevent the expansion of variables.
func quote(text string) string { return `"` + quoter.Replace(text) + `"` }
