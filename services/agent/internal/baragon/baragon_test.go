package baragon

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

const agentFile = `server:
  type: simple
zookeeper: {quorum: "localhost:2181"}
loadBalancerConfig:
  name: edge
  domain: older.test
  domains: [a.test, b.test]
  rootPath: /srv/proxy/conf.d
  checkConfigCommand: proxy -t -c "/srv/my proxy/it's.conf" ''
  reloadConfigCommand: proxy -s reload; $(true) *
  commandTimeoutMs: 2500
  maxLbWorkerCount: 3
  turnOffPurgeableCacheInTemplates: yes
  servicesToBlockFromPurgeableCache: [shop]
defaultDateFormat: yyyy
zeroWeightString: down
weightingFormat: weight %s
extraAgentData: {tier: 1}
templates:
  - filename: proxy/%s/%s.conf
    formatType: NONE
    template: route {{{service.serviceId}}}
    namedTemplates:
      bare: bare {{{service.serviceId}}}
  - filename: "%s.pool"
    template: |
      pool {{upstreams}}
    namedTemplates:
      bare: ""
`

// write puts a file in the working folder, which keeps its name short in messages.
func write(t *testing.T, name, content string) string {
	t.Helper()
	t.Chdir(t.TempDir())
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func load(t *testing.T, content string) *Config {
	t.Helper()
	c, err := Load(write(t, "agent.yaml", content))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestLoad(t *testing.T) {
	want := Config{
		Group: "edge", DefaultDomain: "older.test", Domains: []string{"a.test", "b.test"},
		RootPath:       "/srv/proxy/conf.d",
		CheckCommand:   []string{"proxy", "-t", "-c", "/srv/my proxy/it's.conf", ""},
		ReloadCommand:  []string{"proxy", "-s", "reload;", "$(true)", "*"},
		CommandTimeout: 2500 * time.Millisecond,
		Settings: template.Settings{
			DefaultDomain: "older.test", AgentData: map[string]string{"tier": "1"},
			DateFormat: "yyyy", ZeroWeight: "down", WeightFormat: "weight %s", CacheOff: true, CacheOffFor: []string{"shop"},
		},
		Warnings: []string{
			"agent.yaml:1: server has no effect in Ballast",
			"agent.yaml:3: zookeeper has no effect in Ballast",
			"agent.yaml:12: loadBalancerConfig.maxLbWorkerCount has no effect in Ballast",
			"agent.yaml:21: templates[0].formatType has no effect in Ballast",
		},
		path: "agent.yaml",
	}
	utf16 := []byte{0xff, 0xfe}
	for _, c := range []byte(agentFile) {
		utf16 = append(utf16, c, 0)
	}
	for name, content := range map[string]string{
		"plain": agentFile, "Windows": "\ufeff" + strings.ReplaceAll(agentFile, "\n", "\r\n"), "UTF-16": string(utf16),
	} {
		got := load(t, content)
		if err := got.RequireCommands(); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		got.files = nil
		if !reflect.DeepEqual(*got, want) {
			t.Errorf("%s:\n got %+v\nwant %+v", name, *got, want)
		}
	}
}

func TestLoadNamesFileAndLine(t *testing.T) {
	const named = "loadBalancerConfig:\n  name: edge\n"
	const item = named + "templates:\n  - filename: a\n"
	for content, want := range map[string]string{
		"": "agent.yaml: the file is empty",

		"a:\n\tb: c":              "agent.yaml:2: the line is indented with a tab",
		"a:\n  b:\u00a0c\n  d: e": "agent.yaml:2: the line has a no-break space",
		"```yaml\na: b\n```":      "agent.yaml:1: the line is a Markdown fence",

		"- a":                                       "agent.yaml:1: the file must be a mapping",
		"a: b\nc: d: e":                             "agent.yaml:2: not valid YAML",
		"a: b\nc: \xe9":                             "agent.yaml:2: the text is not UTF-8",
		"templates: []":                             "loadBalancerConfig.name, the agent's group, is missing",
		named + "  name: again":                     "agent.yaml:3: not valid YAML",
		named + "  domains: a.test":                 "agent.yaml:3: loadBalancerConfig.domains must be a list",
		named + "  commandTimeoutMs: 10s":           "agent.yaml:3: loadBalancerConfig.commandTimeoutMs must be a whole number",
		named + `  checkConfigCommand: a "b`:        "agent.yaml:3: loadBalancerConfig.checkConfigCommand has a quote that is not closed",
		named + "defaultDateFormat: qq":             "agent.yaml:3: defaultDateFormat cannot be used",
		named + "templates:\n  - template: a":       "agent.yaml:4: templates[0] has no filename",
		named + "templates:\n  - filename: ../%s":   "leads out of rootPath",
		named + "templates:\n  - filename: a%d":     "where a % must begin",
		named + "templates:\n  - filename: a%s%s%s": "more than two",

		item + "    template: a {{shout b}}":                            `agent.yaml:5: unknown helper "shout"`,
		item + "    template: |\n      a\n      {{shout b}}":            `agent.yaml:7: unknown helper "shout"`,
		item + "    namedTemplates:\n      odd: |\n\n        {{/if}}\n": "agent.yaml:8: syntax error",
	} {
		if _, err := Load(write(t, "agent.yaml", content)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %s", content, err, want)
		}
	}
	if _, err := Load("missing.yaml"); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a missing file gave %v", err)
	}
}

func TestRequireCommandsNamesWhatIsMissing(t *testing.T) {
	for _, key := range []string{"rootPath", "checkConfigCommand", "reloadConfigCommand", "templates"} {
		err := load(t, strings.Replace(agentFile, key+":", "other:", 1)).RequireCommands()
		if err == nil || !strings.Contains(err.Error(), key+" is missing") {
			t.Errorf("without %s: %v", key, err)
		}
	}
}

func service(id, templateName string, hosts ...string) driver.Service {
	s := driver.Service{Definition: lbr.Service{ID: id, TemplateName: templateName}, Upstreams: []lbr.Upstream{{Address: "node:80"}}}
	for _, host := range hosts {
		s.Routes = append(s.Routes, driver.Route{Host: host, Path: "/"})
	}
	return s
}

func TestRender(t *testing.T) {
	c := load(t, agentFile)
	lostRoutes := service("app", "", "")
	lostRoutes.LostRoutes = true
	for name, test := range map[string]struct {
		service driver.Service
		want    map[string]string
	}{
		"default domain": {service("app", "", ""), map[string]string{"proxy/older.test/app.conf": "route app", "app.pool": "pool [node:80]\n"}},
		"named template": {service("app", "bare", "a.test", "b.test"), map[string]string{"proxy/a.test/app.conf": "bare app", "proxy/b.test/app.conf": "bare app"}},
		"lostRoutes":     {lostRoutes, nil},
	} {
		rendering, err := c.Render(t.Context(), c.Settings, test.service, nil, time.Time{})
		if got := rendering.Files(); err != nil || !maps.Equal(got, test.want) {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, test.want)
		}
	}

	c.Settings.DefaultDomain = ""
	for step, s := range map[driver.Step]driver.Service{driver.StepTemplate: service("app", "unknown", "a.test"), driver.StepRender: service("app", "", "")} {
		_, err := c.Render(t.Context(), c.Settings, s, nil, time.Time{})
		if refusal, ok := errors.AsType[*driver.Error](err); !ok || refusal.Step != step || refusal.ServiceID != "app" {
			t.Errorf("got %v, want the %s step to blame app", err, step)
		}
	}
}

func TestFileNames(t *testing.T) {
	for p, want := range map[pattern]string{
		"fixed.conf": "fixed.conf", "/%s.conf": "app.conf", "%s/%s": "a.test/app", "%2$s@%1$s": "app@a.test", "%1$s/%1$s-100%%": "app/app-100%",
	} {
		if got, err := p.names(service("app", "", "a.test"), ""); p.check() != nil || !slices.Equal(got, []string{want}) {
			t.Errorf("%s gave %q, %v, %v; want %s", p, got, err, p.check(), want)
		}
	}

	seen := map[string]bool{}
	for _, id := range []string{"..", ".", ".hidden", "../up", "a/b", "a_b", "a b", "a\nb", "%s", "*", strings.Repeat("é", 256), strings.Repeat("x", 512)} {
		names, err := pattern("%s").names(service(id, ""), "")
		if err != nil {
			t.Fatal(err)
		}
		name := names[0]
		if seen[name] || name != filepath.Base(name) || name[0] == '.' || len(name) > 200 || strings.ContainsAny(name, " \n*") {
			t.Errorf("the id %q has the file %q", id, name)
		}
		seen[name] = true
	}
}

func TestRenderRequest(t *testing.T) {
	path := write(t, "t.hbs", "{{service.serviceId}} {{upstreams}} {{agentProperties.ec2.availabilityZone}}\r\n")
	request := lbr.Request{Service: lbr.Service{ID: "app"}, AddUpstreams: []lbr.Upstream{{Address: "added:80"}}}
	expect := func(want string) {
		t.Helper()
		if got, err := RenderRequest(t.Context(), path, template.Settings{Rack: "east"}, request); got != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
	expect("app [added:80] east\n")
	request.ReplaceUpstreams = []lbr.Upstream{{Address: "whole:80"}}
	expect("app [whole:80] east\n")

	_, err := RenderRequest(t.Context(), write(t, "bad.hbs", "\n{{shout a}}"), template.Settings{}, request)
	if err == nil || !strings.HasPrefix(err.Error(), "bad.hbs:2:") {
		t.Errorf("a bad template gave %v", err)
	}
}

func TestUnequalWeightsNeedATemplateThatUsesThem(t *testing.T) {
	c := load(t, `loadBalancerConfig: {name: edge}
templates:
  - filename: "%s.route"
    template: route
    namedTemplates: {weighted: route}
  - filename: "%s.pool"
    template: "{{#each upstreams}}{{upstream}} {{/each}}"
    namedTemplates: {weighted: "{{#each upstreams}}{{upstream}}={{weight}} {{/each}}"}
`)
	for _, test := range []struct {
		template string
		a, b     int
		refused  bool
	}{{"", 50, 50, false}, {"", 300, 100, true}, {"weighted", 300, 100, false}, {"weighted", 1000, 999, false}} {
		_, err := c.Render(t.Context(), template.Settings{}, driver.Service{
			Definition: lbr.Service{ID: "web", TemplateName: test.template},
			Upstreams:  []lbr.Upstream{{Address: "a:1", Weight: lbr.NewWeight(test.a)}, {Address: "b:1", Weight: lbr.NewWeight(test.b)}},
		}, nil, time.Now())
		refusal, refused := errors.AsType[*driver.Error](err)
		if refused != test.refused || refused && (refusal.ServiceID != "web" || !strings.Contains(err.Error(), `the template "default" of agent.yaml does not use`)) {
			t.Errorf("%+v gave %v", test, err)
		}
	}
}
