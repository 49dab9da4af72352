package nginx

import (
	"cmp"
	"context"
	"embed"
	"fmt"
	"maps"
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
)

type namedTemplate struct {
	directives *template.Template
	// readTimeout holds unless an option sets another.
	readTimeout time.Duration
}

func mustParse(name string) *template.Template {
	text, err := templateFiles.ReadFile("templates/" + name + ".hbs")
	if err != nil {
		panic(err)
	}
	t, err := template.Parse(template.Source{File: name + ".hbs", Text: string(text)})
	if err != nil {
		panic(err)
	}
	return t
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
		"upstreamName":   s.name,
		"servers":        s.servers(),
		"target":         quote("http://" + target),
		"connectTimeout": nginxTime(opts.connectTimeout),
		"readTimeout":    nginxTime(s.readTimeout),
		"retryWindow":    nginxTime(opts.retryWindow()),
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

	var directives []string
	for line := range strings.Lines(render(commonTemplate, nil) + render(named.directives, nil)) {
		if !opts.locationSets[directiveKey(line)] {
			directives = append(directives, strings.TrimSpace(line))
		}
	}
	s.addHTTP(render(upstreamTemplate, nil))
	paths, hostsByPath := groupRoutes(s.service.Routes)
	if opts.hasServerSnippet {
		s.addServer(render(serverTemplate, nil), hostsOf(s.service.Routes), paths)
	}
	for _, path := range paths {
		isPrefix := opts.modifier == "" || opts.modifier == "^~"
		s.addServer(render(locationTemplate, lbr.Options{
			"directives": directives,
			"match":      strings.TrimSpace(opts.modifier + " " + quote(path)),
			"nested":     isPrefix && path != "/" && strings.HasSuffix(path, "/"),
		}), hostsByPath[path], []string{path})
	}
	return err
}

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// quote makes text one word of nginx's configuration. Directives that expand variables still do.
func quote(text string) string { return `"` + quoter.Replace(text) + `"` }
