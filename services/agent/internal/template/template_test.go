package template

import (
	"context"
	"encoding/json"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

type nameServer map[string][]string

func (n nameServer) LookupNetIP(_ context.Context, _, host string) (ips []netip.Addr, err error) {
	for _, ip := range n[strings.ToLower(host)] {
		ips = append(ips, netip.MustParseAddr(ip))
	}
	if ips == nil {
		err = errors.New("no such host")
	}
	return ips, err
}

var testSettings = Settings{
	Rack: "east", AgentID: "lb-1", DefaultDomain: "lb.test", AgentData: map[string]string{"tier": "a;b"},
	Resolver: nameServer{"node-a": {"2001:db8::1", "192.0.2.9", "192.0.2.3"}, "six": {"2001:db8::6"}},
}

func testInput(t *testing.T) Input {
	t.Helper()
	var options lbr.Options
	err := json.Unmarshal([]byte(`{
		"zero": 0, "ratio": 1.0, "big": 12345678901234567890, "off": false, "blank": "", "null": null, "none": [], "hollow": {},
		"log": "mine", "html": "<a>", "map": {"b": 2, "c": 3, "a": 1}, "list": ["x", "y"], "nginxExtraConfigs": ["set $a \"b\";"]
	}`), &options)
	if err != nil {
		t.Fatal(err)
	}
	return Input{
		Service: lbr.Service{
			ID: "My-App.v2", Owners: []string{"ann@x", "bo@x"}, BasePath: "/app", AdditionalPaths: []string{"/also"},
			Groups: []string{"edge"}, Domains: []string{"a.test"}, Options: options, TemplateName: "named",
			EdgeCacheDomains: []string{"cdn.test"}, PreResolveUpstreamDNS: true,
		},
		Upstreams: []lbr.Upstream{
			{Address: "Node-A:80", RequestID: "r1", RackID: "East"},
			{Address: "node-b:81", Group: "canary", ResolvedAddress: "192.0.2.2:81"},
		},
		Weights: weights.Weights{"node-a:80": 7},
		Time:    time.Date(2024, time.March, 3, 0, 5, 9, 42e6, time.Local),
	}
}

func render(t *testing.T, source string, settings Settings, input Input) (string, error) {
	t.Helper()
	parsed, err := Parse(Source{File: "t.hbs", Text: source})
	if err != nil {
		return "", err
	}
	return parsed.Render(t.Context(), settings, input)
}

// expectAll renders each template for the test input.
func expectAll(t *testing.T, wantBySource map[string]string) {
	t.Helper()
	for source, want := range wantBySource {
		if got, err := render(t, source, testSettings, testInput(t)); got != want || err != nil {
			t.Errorf("%s gave %q, %v; want %q", source, got, err, want)
		}
	}
}

func TestContext(t *testing.T) {
	expectAll(t, map[string]string{
		"{{#service}}{{serviceId}} {{owners}} {{serviceBasePath}} {{additionalPaths}} {{allPaths}}{{/service}}": "My-App.v2 [ann@x, bo@x] /app [/also] [/app, /also]",
		"{{#service}}{{loadBalancerGroups}} {{domains}} {{templateName}}{{/service}}":                           "[edge] [a.test] named",
		"{{#service}}{{edgeCacheDomains}} {{edgeCacheDNS.present}} {{preResolveUpstreamDNS}}{{/service}}":       "[cdn.test] false true",

		"{{upstreams}}": "[Node-A:80, node-b:81]",
		"{{#each upstreams}}{{.}},{{upstream}},{{requestId}},{{rackId}},{{group}} {{/each}}":  "Node-A:80,Node-A:80,r1,East,default node-b:81,node-b:81,,,canary ",
		"{{#each upstreams}}{{resolvedUpstream}},{{originalPath}},{{weight}} {{/each}}":       ",,7 192.0.2.2:81,,100 ",
		"{{#each upstreamGroups}}{{@key}}={{.}} {{/each}}{{upstreamGroups.canary.[0].group}}": "canary=[node-b:81] default=[Node-A:80] canary",

		"{{present}} {{rootPath}} {{turnOffPurgeableCacheInTemplates}}": "true false false",
		"{{serviceIdHash}}": "9c55e68607fdaea4d8e0c0c589ddccc584a412d0b76034fa054b5adb04ba1dc2",
		"{{#agentProperties}}{{agentId}} {{domain}} {{ec2.availabilityZone}} {{{extraAgentData.tier}}}{{/agentProperties}}": "lb-1 lb.test east a;b",
	})

	root := Input{Service: lbr.Service{ID: "app", BasePath: "/"}, Time: time.UnixMilli(1234)}
	for _, settings := range []Settings{{CacheOff: true}, {CacheOffFor: []string{"app"}}} {
		got, err := render(t, "{{rootPath}} {{turnOffPurgeableCacheInTemplates}} {{timestamp}} ({{service.options.a.b}})", settings, root)
		if want := "true true 1234 ()"; got != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}

func TestDialect(t *testing.T) {
	const truth = "{{#if .}}T{{else}}F{{/if}}"
	inOptions := func(source string) string { return "{{#with service.options}}" + source + "{{/with}}" }
	expectAll(t, map[string]string{
		inOptions("# {{zero}} {{ratio}} {{big}} {{off}} ({{null}}) {{list}} {{map}} {{log}}"):  "# 0 1.0 12345678901234567890 false () [x, y] {a=1, b=2, c=3} mine",
		inOptions("{{#if zero}}T{{/if}}{{#if hollow}}T{{/if}}"):                                "TT",
		inOptions("{{#if off}}T{{else if blank}}T{{else if none}}T{{else}}F{{/if}}"):           "F",
		inOptions("{{#unless missing}}U{{/unless}}{{^none}}V{{/none}}{{#list}}{{.}}{{/list}}"): "UVxy",
		inOptions("{{#each none}}x{{else}}empty{{/each}}{{#each missing}}{{else}}!{{/each}}"):  "empty",
		inOptions("{{#each map}}{{@key}}{{.}}" + truth + "{{/each}}"):                          "a1Tb2Tc3T",
		inOptions("{{#each list as |item i|}}{{i}}{{item}}{{/each}} {{list.[1]}}"):             "0x1y y",
		inOptions("# {{html}} {{{html}}}"):                                                     "# &lt;a&gt; <a>",
		inOptions("{{#each nginxExtraConfigs}}{{{.}}}{{/each}}"):                               `set $a "b";`,

		"{{#each upstreams}}{{@index}}{{@first}}{{@last}}{{@even}}{{@odd}} {{/each}}":               "0firsteven 1lastodd ",
		"{{#each upstreams}}{{#if rackId.present}}T{{else}}F{{/if}}{{/each}}":                       "TF",
		"{{#each upstreams}}{{rootPath}},{{../rootPath}},{{@root.present}},{{./present}} {{/each}}": "false,false,true, false,false,true, ",
		"a {{~! gone ~}} b": "ab",
	})
}

func TestHelpers(t *testing.T) {
	const either = "}}T{{else}}F{{/"
	choice := func(name, args string) string { return "{{#" + name + " " + args + either + name + "}}" }
	expectAll(t, map[string]string{
		`{{firstOf missing 55}} {{firstOf service.options.blank "b"}} {{firstOf service.edgeCacheDNS "c"}}`:       "55 b c",
		`{{firstOf service.options.zero 1}} {{firstOf service.options.off 1}} {{firstOf service.templateName 1}}`: "0 false named",
		`({{firstOf missing}}) ({{firstOf missing "" "third"}})`:                                                  "() ()",
		`{{toNginxVar service.serviceId}} {{toNginxVar (firstOf missing "A-B")}}`:                                 "my_app.v2 a_b",

		`{{formatTimestamp timestamp}}`:                                    "2024-03-03 12:05 AM",
		`{{{formatTimestamp timestamp "EEE d MMM yy 'at' HH:mm:ss.SSS"}}}`: "Sun 3 Mar 24 at 00:05:09.042",
		`{{{formatTimestamp timestamp "EEEE MMMM D u k K h 'o''clock'"}}}`: "Sunday March 63 7 24 0 12 o'clock",

		`{{#each upstreams}}{{resolveHostname .}} {{/each}}`:                "192.0.2.3:80 192.0.2.2:81 ",
		`{{resolveHostname "node-a"}} {{resolveHostname "node-a:8"}}`:       "192.0.2.3 192.0.2.3:8",
		`{{resolveHostname "six"}} {{resolveHostname "six:8"}}`:             "[2001:db8::6] [2001:db8::6]:8",
		`{{resolveHostname "unknown:8"}} {{resolveHostname "192.0.2.7:8"}}`: "unknown:8 192.0.2.7:8",

		choice("ifEqual", `service.serviceBasePath "/app"`) + choice("ifEqual", `"a" "A"`) + choice("ifEqual", "missing absent"):                          "TFT",
		"{{#each upstreams}}" + choice("ifOptionalEqual", "rackId originalPath") + "{{/each}}":                                                            "FT",
		choice("ifContainedIn", `service.owners "bo@"`) + choice("ifContainedIn", `service.owners "cy"`) + choice("ifContainedIn", `missing "a"`):         "TFF",
		choice("currentRackIsPresent", "upstreams") + choice("currentRackIsPresent", "upstreamGroups.canary") + choice("currentRackIsPresent", "missing"): "TFF",
	})
	if got, _ := render(t, choice("currentRackIsPresent", "upstreams"), Settings{}, Input{}); got != "T" {
		t.Errorf("with no rack of its own, currentRackIsPresent gave %q", got)
	}
}

func TestWeightIsStaticWeightTimesHealth(t *testing.T) {
	for _, c := range []struct {
		static []int // of a:1, b:1 and a:1 again
		health weights.Weights
		want   string
	}{
		{[]int{7, 7}, nil, "100 100 "},
		{[]int{7, 7}, weights.Weights{"a:1": 40}, "40 100 "},
		{[]int{158, 1000}, nil, "16 100 "},
		{[]int{1, 1000}, nil, "1 100 "},
		{[]int{100, 400}, weights.Weights{"b:1": 1}, "100 4 "},
		{[]int{10, 100, 50}, nil, "50 100 50 "},
	} {
		input := Input{Weights: c.health}
		for i, weight := range c.static {
			input.Upstreams = append(input.Upstreams, lbr.Upstream{Address: []string{"a:1", "b:1"}[i%2], Weight: lbr.NewWeight(weight)})
		}
		if got, err := render(t, "{{#each upstreams}}{{weight}} {{/each}}", Settings{}, input); got != c.want || err != nil {
			t.Errorf("%v with health %v gave %q and error %v, want %q", c.static, c.health, got, err, c.want)
		}
	}
}

func TestRackWeighting(t *testing.T) {
	const source = `{{#each upstreams}}{{{firstOf (preferSameRackWeighting ../upstreams .) "-"}}} {{/each}}`
	// Each letter is an upstream's rack, and a dot is an upstream with none.
	for _, c := range []struct{ racks, own, want string }{
		{"aabce", "a", "- - B B B"},
		{"aabce", "b", "2 2 16 B B"},
		{"aabce", "d", "- - - - -"},
		{"aabbbbccccee", "a", "16 16 2 2 2 2 2 2 2 2 B B"},
		{"bbeeeaaa", "b", "9 9 - - - - - -"},
		{"bbeeeaaa", "e", "B B - - - B B B"},
		{"abb", "a", "5 - -"},
		{"aabce.", "b", "2 2 16 B B -"},
		{"aabce", "A", "- - - - -"},
		{"aabce", "", "- - - - -"},
	} {
		var input Input
		for _, rack := range c.racks {
			input.Upstreams = append(input.Upstreams, lbr.Upstream{Address: "node:80", RackID: strings.Trim(string(rack), ".")})
		}
		got, err := render(t, source, Settings{Rack: c.own, ZeroWeight: "B", WeightFormat: "%s"}, input)
		if strings.TrimSpace(got) != c.want {
			t.Errorf("racks %s from %q gave %q, %v; want %q", c.racks, c.own, got, err, c.want)
		}
		if c.racks == "aabce" && c.own == "b" {
			if got, _ := render(t, source, Settings{Rack: c.own}, input); got != "weight=2 weight=2 weight=16 backup backup " {
				t.Errorf("the default formats gave %q", got)
			}
		}
	}
}

func TestParseNamesFileAndLine(t *testing.T) {
	for source, want := range map[string]string{
		"\n{{#if never}}\n{{shout a}}{{/if}}":            `t.hbs:13: unknown helper "shout"`,
		"{{#if a}}{{else}}\n{{#loop a}}{{/loop}}{{/if}}": `t.hbs:12: unknown helper "loop"`,
		"{{firstOf (shout a)}}":                          `t.hbs:11: unknown helper "shout"`,
		"{{shout volume=11}}":                            `t.hbs:11: unknown helper "shout"`,
		"\n{{firstOf}}":                                  "t.hbs:12: firstOf has too few arguments",
		"{{toNginxVar a b}}":                             "t.hbs:11: toNginxVar has too many arguments",
		"{{ifEqual a b}}":                                "t.hbs:11: ifEqual must open a block",
		"{{#firstOf a}}{{/firstOf}}":                     "t.hbs:11: firstOf cannot open a block",
		"\n{{> other}}":                                  "t.hbs:12: partials are not supported",
		"\n{{#if a}}\n{{/each}}":                         "t.hbs:13: syntax error",
		"\n{{#if a}}":                                    "t.hbs:12: syntax error: a block is not closed",
		"\n\n{{a":                                        "t.hbs:13: syntax error",
		"\n{{{a}}":                                       "t.hbs:12: syntax error",
		"\n{{/if}}":                                      "t.hbs:12: syntax error",
		"\n{{formatTimestamp timestamp \"yyyy-qq\"}}":    "t.hbs:12: formatTimestamp: the date pattern",
	} {
		if _, err := Parse(Source{File: "t.hbs", LinesBefore: 10, Text: source}); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q gave %v, want %s", source, err, want)
		}
	}
}

func TestRenderNamesFileAndLine(t *testing.T) {
	for source, want := range map[string]string{
		"\n{{#each service.serviceId}}{{/each}}":     "t.hbs:2: service.serviceId must be a list",
		"\n\n{{resolveHostname service.owners}}":     "t.hbs:3: resolveHostname:",
		"{{formatTimestamp service.serviceId}}":      "t.hbs:1: formatTimestamp:",
		"{{formatTimestamp 0 service.templateName}}": "t.hbs:1: formatTimestamp: the date pattern",
	} {
		if _, err := render(t, source, testSettings, testInput(t)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q gave %v, want %s", source, err, want)
		}
	}
}

func TestOutputIsDeterministic(t *testing.T) {
	const source = "# {{{.}}} {{#each service.options}}{{@key}}{{/each}} {{#each upstreamGroups}}{{.}}{{/each}}"
	first, err := render(t, source, testSettings, testInput(t))
	if err != nil {
		t.Fatal(err)
	}
	for range 20 {
		if got, _ := render(t, source, testSettings, testInput(t)); got != first {
			t.Fatalf("got %q, and then %q", first, got)
		}
	}
}

func TestTextFromARequestStaysText(t *testing.T) {
	with := func(value string) Input {
		return Input{Service: lbr.Service{Options: lbr.Options{"v": value, "list": []any{value}}}}
	}
	for _, value := range []string{"a;b", "a{", "}", `a"`, "a'", "a#", "a\nb", "a\rb", "$host", "${x}", `a\`, `\n`} {
		for _, source := range []string{
			"x {{{service.options.v}}};", "x {{service.options.v}};", `x "#" {{{service.options.v}}};`, "# a\n{{{service.options.list}}}",
			"{{{firstOf service.options.v 1}}}", "{{{toNginxVar service.options.v}}}", "{{{resolveHostname service.options.v}}}",
		} {
			if got, err := render(t, source, testSettings, with(value)); err == nil || !strings.Contains(err.Error(), "cannot be printed here") {
				t.Errorf("%s with %q gave %q, %v", source, value, got, err)
			}
		}
		got, err := render(t, "x; # {{{service.options.v}}}", testSettings, with(value))
		if err != nil || strings.ContainsAny(got, "\r\n") {
			t.Errorf("a comment with %q gave %q, %v", value, got, err)
		}
	}
	for _, value := range []string{"/plain-path_1", `^/a\.(png|jpg)$`, "/naïve", "1m 30s"} {
		if got, err := render(t, "{{{service.options.v}}}", testSettings, with(value)); got != value {
			t.Errorf("%q gave %q, %v", value, got, err)
		}
	}
}

func TestNoSnippetsRefusesThemWhetherOrNotTheyArePrinted(t *testing.T) {
	for _, option := range []string{"nginxExtraConfigs", "proxyConfig", "siteConfigs", "nginxProxyPassOverride"} {
		input := Input{Service: lbr.Service{Options: lbr.Options{option: []any{"x;"}}}}
		if _, err := render(t, "", Settings{NoSnippets: true}, input); err == nil || !strings.Contains(err.Error(), option) {
			t.Errorf("%s gave %v", option, err)
		}
	}
}

func TestARegularExpressionIsPrintedButStaysText(t *testing.T) {
	const source = "{{#each service.allPaths}}{{{.}}} {{/each}}"
	with := func(modifier, path string) Input {
		return Input{Service: lbr.Service{BasePath: path, AdditionalPaths: []string{path}, Options: lbr.Options{"nginxLocationModifier": modifier}}}
	}
	for _, path := range []string{`/api/v\d+/x`, `^/a\\`, `^/\w{2,}\$$`, `"^/\d{4}"`} {
		if got, err := render(t, source, Settings{}, with("~*", path)); got != path+" "+path+" " {
			t.Errorf("%s gave %q, %v", path, got, err)
		}
		if got, err := render(t, source, Settings{}, with("^~", path)); err == nil {
			t.Errorf("as a prefix, %s gave %q", path, got)
		}
	}
	for _, path := range []string{`/a;b`, `/a\;`, `/a{`, `/a{b}`, `/a}`, `/a\`, `/a\\\`, `/a"`, `"/a\"`, `"/a";"b"`, `/a#`, `/$host`, `/\$host`} {
		if got, err := render(t, source, Settings{}, with("~", path)); err == nil || !strings.Contains(err.Error(), "cannot be printed here") {
			t.Errorf("%s gave %q, %v", path, got, err)
		}
	}
}

func TestASnippetMayBeOneString(t *testing.T) {
	const source = "{{#each service.options.siteConfig}}{{@index}}:{{{.}}}{{else}}none{{/each}} {{{service.options.siteConfig}}}"
	for snippet, want := range map[string]string{"gzip on;": "0:gzip on; gzip on;", "": "none "} {
		if got, err := render(t, source, Settings{}, Input{Service: lbr.Service{Options: lbr.Options{"siteConfig": snippet}}}); got != want {
			t.Errorf("%q gave %q, %v", snippet, got, err)
		}
	}
}

func TestNoSnippetsLetsNoOptionRouteByARegularExpression(t *testing.T) {
	const modifier = "nginxLocationModifier"
	for _, c := range []struct {
		source, option string
		value          any
		refused        bool
	}{
		{"", modifier, "~", true},
		{"", modifier, " ~* ", true},
		{"", modifier, "/other", true},
		{"", modifier, []any{"~"}, true},
		{"location {{{service.options.match}}} /a {", "match", "~", true},
		{"server { server_name a.test {{service.options.names}};", "names", "b.test ~.", true},
		{"location {{{service.options.nginxLocationModifier}}} /a {", modifier, "^~", false},
		{"location {{{service.options.nginxLocationModifier}}} /a {", modifier, "=", false},
		{"location {{{service.options.path}}} {", "path", "/~ann", false},
		{"location /a { add_header X-Takes {{{service.options.takes}}};", "takes", "~5ms", false},
		{"# location {{{service.options.note}}}", "note", "~", false},
	} {
		input := Input{Service: lbr.Service{Options: lbr.Options{c.option: c.value}}}
		if _, err := render(t, c.source, Settings{}, input); err != nil {
			t.Errorf("with snippets on, %+v gave %v", c, err)
		}
		_, err := render(t, c.source, Settings{NoSnippets: true}, input)
		if (err != nil) != c.refused || c.refused && !strings.Contains(err.Error(), "BALLAST_NO_SNIPPETS") {
			t.Errorf("%+v gave %v", c, err)
		}
	}
}
