package nginx

import (
	"cmp"
	"context"
	"embed"
	"maps"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/request/location"
	"github.com/ballast-lb/ballast/pkg/lbr"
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
	namedTemplates = map[string]*template.Template{"default": mustParse("default"), "streaming": mustParse("streaming")}
	// ordinaryDirectives are those of a location with no options.
	ordinaryDirectives = must(directivesFor("default", must(readOptions(lbr.Service{}))))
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
func (s *renderedService) renderShipped(ctx context.Context, settings template.Settings, target string) error {
	definition := s.Spec.Definition
	opts, err := readOptions(definition)
	if err != nil {
		return err
	}
	s.Warnings = ignoredOptions(definition.Options)
	s.retryWindow = opts.retryWindow()
	if opts.locationSets["proxy_next_upstream_timeout"] {
		s.retryWindow = unbounded
	}
	s.Timeouts = opts.timeouts
	// With a hash, weights would move clients to other nodes. With servers in the snippet, they would take those
	// servers' share.
	if opts.upstreamSets["hash"] || opts.upstreamSets["ip_hash"] || opts.upstreamSets["server"] {
		s.Weights, s.keepEven = nil, true
	}

	vars := lbr.Options{
		"upstreamName": s.name,
		"servers":      s.servers(),
		"target":       quote("http://" + target),
		"snippetSets": map[string]any{
			"keepalive":         opts.upstreamSets["keepalive"],
			"keepalive_timeout": opts.upstreamSets["keepalive_timeout"],
		},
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
		s.addServer(render(serverTemplate, nil), part{hosts: hostsOf(s.Spec.Routes), paths: paths, modifier: opts.modifier, hasOtherPaths: hasOtherPaths})
	}
	directives, directivesErr := directivesFor(cmp.Or(definition.TemplateName, "default"), opts)
	ordinary := len(s.Nodes) > 0 && target == s.name && opts.modifier == "" && opts.locationSnippet == "" && slices.Equal(directives, ordinaryDirectives)
	for _, path := range paths {
		p := part{hosts: hostsByPath[path], paths: []string{path}, modifier: opts.modifier}
		if ordinary && plainPath.MatchString(path) {
			p.block = s.name
		}
		s.addServer(render(locationTemplate, lbr.Options{
			"directives": directives,
			"match":      strings.TrimSpace(string(opts.modifier) + " " + quote(location.Unquote(path))),
			"nested":     opts.modifier.IsPrefix() && path != "/" && strings.HasSuffix(path, "/"),
		}), p)
	}
	return cmp.Or(err, directivesErr)
}

// directivesFor returns a location's shipped directives, except those that its snippet sets.
func directivesFor(templateName string, opts serviceOptions) (directives []string, err error) {
	input := template.Input{Extra: lbr.Options{
		"connectTimeout": nginxTime(opts.timeouts.Connect),
		"readTimeout":    nginxTime(opts.timeouts.Read),
		"retryWindow":    nginxTime(opts.retryWindow()),
	}}
	for _, t := range []*template.Template{commonTemplate, namedTemplates[templateName]} {
		text, err := t.Render(context.Background(), template.Settings{}, input)
		if err != nil {
			return nil, err
		}
		for line := range strings.Lines(text) {
			if !opts.locationSets[directiveKey(line)] {
				directives = append(directives, strings.TrimSpace(line))
			}
		}
	}
	return directives, nil
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// quote makes text one word of nginx's configuration. It does not prevent the expansion of variables.
func quote(text string) string { return `"` + quoter.Replace(text) + `"` }
