package nginx

import (
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

func TestShippedOptions(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		a, b := backend.Start(t, "a"), backend.Start(t, "b")
		r.Start(
			withOptions(service("exact", "/exact", a), lbr.Options{modifierOption: "="}),
			withOptions(service("pattern", `/item/\d+$`, a), lbr.Options{modifierOption: "~*"}),
			withOptions(service("override", "/override", a), lbr.Options{overrideOption: b.Addr + "/moved"}),
			withOptions(service("own-block", "/own-block", a), lbr.Options{overrideOption: "baragon_own-block/inner"}),
			withSnippet(service("server", "/server", a), serverSnippetOption, "rewrite ^/old/(.*) /server/$1 last;"),
			withSnippet(service("location", "/location", a), locationSnippetOption,
				"add_header X-Added yes;", "proxy_set_header host inner.test; # in place of the shipped one", "proxy_read_timeout 5s;"),
			withSnippet(service("upstream", "/upstream", a), upstreamSnippetOption, "server "+b.Addr+";", "keepalive 2;"),
			service("folder", "/folder/", a),
			withOptions(service("anchored", `^/v\d+/`, a), lbr.Options{modifierOption: "~"}),
			withOptions(service("quoted", `"^/year/\d{4}$"`, a), lbr.Options{modifierOption: "~"}),
			withOptions(service("strings", "/strings", a), lbr.Options{
				serverSnippetOption: "rewrite ^/former /strings last;", locationSnippetOption: "proxy_read_timeout 5s;", upstreamSnippetOption: "keepalive 2;",
			}),
		)
		for path, want := range map[string]string{
			"/exact": "a /exact", "/exact/more": "404 ",
			"/ITEM/42": "a /ITEM/42", "/item/x": "404 ",
			"/override/x": "b /moved/x", "/own-block/x": "a /inner/x",
			"/old/x":    "a /server/x",
			"/folder/x": "a /folder/x", "/folder": "404 ",
			"/v2/x": "a /v2/x", "/x/v2/": "404 ",
			"/year/2024": "a /year/2024", "/year/24": "404 ",
			"/former": "a /strings",
		} {
			if answer := r.Call(path); answer.From()+" "+answer.Received.URI != want {
				t.Errorf("%s reached %s as %q, want %q", path, answer.From(), answer.Received.URI, want)
			}
		}
		answer := r.Call("/location")
		if got := answer.Received; answer.Header.Get("X-Added") != "yes" || got.Host != "inner.test" || got.Header.Get("X-Real-IP") == "" {
			t.Errorf("with a location snippet, the answer is %+v", answer)
		}
		r.Expect("/upstream", "a", "b")
	})
}

func TestNamedTemplatesAndTimeouts(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	a := backend.Start(t, "a")
	timeouts := lbr.Options{connectTimeoutOption: 7, readTimeoutOption: "1500ms"}
	r.Start(service("plain", "/plain", a), withTemplate(service("stream", "/stream", a), "streaming"), withOptions(service("timed", "/timed", a), timeouts))
	for id, want := range map[string][]string{
		"plain":  {"proxy_connect_timeout 4s;", "proxy_read_timeout 60s;"},
		"stream": {"proxy_buffering off;", "proxy_read_timeout 3600s;"},
		"timed":  {"proxy_connect_timeout 7s;", "proxy_next_upstream_timeout 8s;", "proxy_read_timeout 1500ms;"},
	} {
		r.Expect("/"+id, "a")
		file := readFile(t, filepath.Join(r.Dir, "live", "server", "baragon_"+id+".0.conf"))
		if slices.ContainsFunc(want, func(directive string) bool { return !strings.Contains(file, directive) }) {
			t.Errorf("want %q in:\n%s", want, file)
		}
	}
	r.expectRefusal(all(withTemplate(service("odd", "/odd", a), "../main")), driver.StepTemplate, "odd", "MissingTemplateException", "../main")
}

func TestOptionWithoutEffectGivesAWarning(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	r.Start()
	warnings := r.Put(withOptions(service("app", "/app"), lbr.Options{"nginxCache": true, readTimeoutOption: 5, "team": "a"}))
	if want := []driver.Warning{{Code: driver.WarnIgnored, Text: `option "nginxCache" has no effect on the stock nginx templates`}}; !slices.Equal(warnings["app"], want) {
		t.Errorf("the warnings are %v, want %v", warnings, want)
	}
}

func TestTextStaysText(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	a := backend.Start(t, "a")
	r.Start(service("line\nreturn 418; #", "/line\nreturn 418;", a), withDomain(service("v6", "/v6", a), "[::1]"))
	r.Expect("/line%0Areturn%20418;", "a")
	r.Expect("/other", "404")
	if got := r.Call("/v6", backend.Host("[::1]:80")).From(); got != "a" {
		t.Errorf("an IPv6 domain is answered by %s", got)
	}

	bad := service("bad", "/bad", a)
	for _, domain := range []string{"*", "*.", "*.*.test", "www.*", "~.*", ".test", "a.test; return 418", `a"b`, "$host", "a\nb", versionHost} {
		r.expectRefusal(all(withDomain(bad, domain)), driver.StepRender, "bad", "is not a host name")
	}
	for _, option := range []string{serverSnippetOption, locationSnippetOption, upstreamSnippetOption} {
		for _, value := range []any{5, map[string]any{"a": 5}, []any{5}} {
			r.expectRefusal(all(withOptions(bad, lbr.Options{option: value})), driver.StepRender, "bad", option)
		}
	}
	for _, option := range []string{modifierOption, overrideOption, connectTimeoutOption, readTimeoutOption} {
		for _, value := range []any{"5; return 418", "5\nreturn 418", `5"`, "5 #", "5}", map[string]any{"a": 5}, []any{5}} {
			r.expectRefusal(all(withOptions(bad, lbr.Options{option: value})), driver.StepRender, "bad", option)
		}
	}
	for _, address := range []string{a.Addr + " backup", "a;b:80", "unix:/tmp/socket"} {
		bad.Upstreams = []lbr.Upstream{{Address: address}}
		r.expectRefusal(all(bad), driver.StepRender, "bad", address)
	}
	r.expectReloads(0)
}

func TestNoSnippets(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{Settings: template.Settings{NoSnippets: true}})
	a := backend.Start(t, "a")
	app := service("app", "/app", a)
	r.Start(withOptions(app, lbr.Options{readTimeoutOption: 5, serverSnippetOption: []any{}}))
	for option, value := range (lbr.Options{
		serverSnippetOption: []string{"return 418;"}, locationSnippetOption: []string{"return 418;"},
		upstreamSnippetOption: []string{"ip_hash;"}, overrideOption: a.Addr, "nginxSiteConfig": "return 418;", modifierOption: "~",
	}) {
		r.expectRefusal(all(withOptions(app, lbr.Options{option: value})), driver.StepRender, "app", option, "BALLAST_NO_SNIPPETS")
	}
	if status := r.Call("/app").Status; status != http.StatusOK {
		t.Errorf("the service answers %d", status)
	}
}

func TestAModifierTakesNoCallBeyondItsOwn(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		a, b := backend.Start(t, "a"), backend.Start(t, "b")
		modified := func(s driver.Service, modifier string) driver.Service {
			return withOptions(s, lbr.Options{modifierOption: modifier})
		}
		r.Start(
			withTemplate(service("stream", "/stream", a), "streaming"),
			modified(service("status", "/status", a), "="),
			modified(service("versions", `^/api/v\d+`, a), "~"),
			modified(service("scripts", `\.php$`, a), "~"),
			modified(withDomain(service("home", "/", b), "exact.test"), "="),
			modified(withDomain(service("own-status", "/status", b), "exact.test"), "="),
			withDomain(service("api", "/api", b), "api.test"),
			withDomain(service("whole", "/", b), "whole.test"),
		)
		for url, want := range map[string]string{
			"exact.test/": "b", "exact.test/status": "b", "exact.test/stream": "a", "exact.test/api/v1": "a",
			"api.test/api/v1": "b", "api.test/x.php": "a", "whole.test/api/v1": "b", "whole.test/x.php": "b",
		} {
			host, path, _ := strings.Cut(url, "/")
			if got := r.Call("/"+path, backend.Host(host)).From(); got != want {
				t.Errorf("%s is answered by %s, want %s", url, got, want)
			}
		}
	})
}
