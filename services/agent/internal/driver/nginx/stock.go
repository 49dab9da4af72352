package nginx

import (
	"cmp"
	"context"
	"embed"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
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
	namedTemplates = map[string]namedTemplate{
		"default":   {mustParse("default"), time.Minute},
		"streaming": {mustParse("streaming"), time.Hour},
	}
	// ordinaryDirectives are those of a location with no options.
	ordinaryDirectives = must(namedTemplates["default"].directivesFor(options{connectTimeout: defaultConnectTimeout}))
)

type namedTemplate struct {
	directives *template.Template
	// readTimeout holds unless an option sets another.
	readTimeout time.Duration
}

func mustParse(name string) *template.Template {
	text := must(templateFiles.ReadFile("templates/" + name + ".hbs"))
	return must(template.Parse(template.Source{File: name + ".hbs", Text: string(text)}))
}

// must is for what depends only on the embedded templates.
func must[T *template.Template | []byte | []string](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// renderStock fills in a site from Ballast's own templates.
func (s *site) renderStock(ctx context.Context, settings template.Settings, target string) error {
	definition := s.service.Definition
	named, ok := namedTemplates[cmp.Or(definition.TemplateName, "default")]
	if !ok {
		err := fmt.Errorf("the nginx driver has no template named %q, only default and streaming", definition.TemplateName)
		return &driver.Error{Step: driver.StepTemplate, ServiceID: definition.ID, Err: err}
	}
	opts, err := readOptions(definition.Options)
	if err != nil {
		return err
	}
	s.warnings = ignoredOptions(definition.Options)
	s.retryWindow = opts.retryWindow()
	if opts.locationSets["proxy_next_upstream_timeout"] {
		s.retryWindow = unbounded
	}
	s.readTimeout = cmp.Or(opts.readTimeout, named.readTimeout)
	// Weights would move the clients that a hash keeps on one node, and starve a snippet's own servers.
	if opts.upstreamSets["hash"] || opts.upstreamSets["ip_hash"] || opts.upstreamSets["server"] {
		s.split, s.keepEven = nil, true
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
		if maps.Copy(vars, more); err == nil {
			text, err = t.Render(ctx, settings, template.Input{Service: definition, Extra: vars})
		}
		return text
	}

	s.addHTTP(render(upstreamTemplate, nil))
	paths, hostsByPath := groupRoutes(s.service.Routes)
	if opts.serverSnippet != "" {
		hidesPaths := strings.Contains(opts.serverSnippet, "location") || strings.Contains(opts.serverSnippet, "include")
		s.addServer(render(serverTemplate, nil), part{hosts: hostsOf(s.service.Routes), paths: paths, hidesPaths: hidesPaths})
	}
	directives, directivesErr := named.directivesFor(opts)
	ordinary := len(s.nodes) > 0 && target == s.name && opts.modifier == "" && opts.locationSnippet == "" && slices.Equal(directives, ordinaryDirectives)
	for _, path := range paths {
		p := part{hosts: hostsByPath[path], paths: []string{path}}
		if ordinary && plainPath.MatchString(path) {
			p.block = s.name
		}
		isPrefix := opts.modifier == "" || opts.modifier == "^~"
		s.addServer(render(locationTemplate, lbr.Options{
			"directives": directives,
			"match":      strings.TrimSpace(opts.modifier + " " + quote(path)),
			"nested":     isPrefix && path != "/" && strings.HasSuffix(path, "/"),
		}), p)
	}
	return cmp.Or(err, directivesErr)
}

// directivesFor returns a location's stock directives, less those that its snippet sets.
func (n namedTemplate) directivesFor(opts options) (directives []string, err error) {
	input := template.Input{Extra: lbr.Options{
		"connectTimeout": nginxTime(opts.connectTimeout),
		"readTimeout":    nginxTime(cmp.Or(opts.readTimeout, n.readTimeout)),
		"retryWindow":    nginxTime(opts.retryWindow()),
	}}
	for _, t := range []*template.Template{commonTemplate, n.directives} {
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

// quote makes text one word of nginx's configuration. Directives that expand variables still do.
func quote(text string) string { return `"` + quoter.Replace(text) + `"` }
