package nginx

import (
	"cmp"
	"context"
	"embed"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/request/location"
	"github.com/ballast-lb/ballast/pkg/lbr"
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
	namedTemplates = map[string]*template.Template{"default": mustParse("default"), "streaming": mustParse("streaming")}
	// ordinaryDirectives are those of a location with no options, by whether the Lua balancer picks its nodes.
	ordinaryDirectives = map[bool][]string{
		false: must(directivesFor("default", must(readOptions(lbr.Service{})), false)),
		true:  must(directivesFor("default", must(readOptions(lbr.Service{})), true)),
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
func (s *renderedService) renderShipped(ctx context.Context, settings template.Settings, target string, hasLua bool) error {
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
	// With a hash, health factors would move clients to other nodes. With servers in the snippet, they would take those
	// servers' share.
	s.keepEven = opts.upstreamSets["hash"] || opts.upstreamSets["ip_hash"] || opts.upstreamSets["server"]
	if s.usesLua = hasLua && opts.allowsLua(); s.usesLua || s.keepEven {
		s.Weights = nil
	}

	vars := lbr.Options{
		"upstreamName": s.name,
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
		s.addServer(render(serverTemplate, nil), part{
			hosts: hostsOf(s.Spec.Routes), paths: paths, modifier: opts.modifier,
			hasOtherPaths: hasOtherPaths, conflictsWithGuard: mentions(opts.serverSnippet, serverConflict),
		})
	}
	body, bodyErr := s.locationBody(opts, target, hasLua)
	for _, path := range paths {
		p := part{
			hosts: hostsByPath[path], paths: []string{path}, modifier: opts.modifier,
			conflictsWithGuard: mentions(opts.locationSnippet, locationConflict),
		}
		if body.ordinary && plainPath.MatchString(path) {
			p.block = s.name
		}
		vars["match"] = strings.TrimSpace(string(opts.modifier) + " " + quote(location.Unquote(path)))
		vars["nested"] = opts.modifier.IsPrefix() && path != "/" && strings.HasSuffix(path, "/")
		if body.guardable {
			p.guardedFile = fmt.Sprintf("server/%s.%d.guarded.conf", s.name, len(s.parts))
			s.Files[p.guardedFile] = render(locationTemplate, guardedLocation(body.lines, p.block, fmt.Sprintf("@%s.%d", s.name, len(s.parts))))
		}
		s.addServer(render(locationTemplate, lbr.Options{"lines": body.lines, "retryLines": nil}), p)
	}
	return cmp.Or(err, bodyErr)
}

// locationBody is what each of a service's locations holds.
type locationBody struct {
	lines []string
	// ordinary is set if only the upstream block differs from that of a service with no options.
	ordinary bool
	// guardable is set if the location needs the guard against sending a call twice, and can have it.
	guardable bool
}

func (s *renderedService) locationBody(opts serviceOptions, target string, hasLua bool) (locationBody, error) {
	// The Lua balancer answers 503 itself, so that the first node and the last cost no reload.
	plain := target == s.name && opts.locationSnippet == ""
	if len(s.Nodes) == 0 && (!s.usesLua || !plain) {
		return locationBody{lines: []string{"return 503;"}}, nil
	}
	directives, err := directivesFor(cmp.Or(s.Spec.Definition.TemplateName, "default"), opts, s.usesLua)
	lines := append([]string{"proxy_pass " + quote("http://"+target) + ";"}, directives...)
	if opts.locationSnippet != "" {
		lines = append(lines, opts.locationSnippet)
	}
	return locationBody{
		lines:     lines,
		ordinary:  plain && opts.modifier == "" && slices.Equal(directives, ordinaryDirectives[hasLua]),
		guardable: !s.usesLua && target == s.name && opts.allowsGuard(),
	}, err
}

// directivesFor returns a location's shipped directives, except those that its snippet sets.
func directivesFor(templateName string, opts serviceOptions, usesLua bool) (directives []string, err error) {
	input := template.Input{Extra: lbr.Options{
		"connectTimeout": nginxTime(opts.timeouts.Connect),
		"readTimeout":    nginxTime(opts.timeouts.Read),
		"retryWindow":    nginxTime(opts.retryWindow()),
		"lua":            usesLua,
	}}
	for _, t := range []*template.Template{commonTemplate, namedTemplates[templateName]} {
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

var quoter = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// quote makes text one word of nginx's configuration. It does not prevent the expansion of variables.
func quote(text string) string { return `"` + quoter.Replace(text) + `"` }
