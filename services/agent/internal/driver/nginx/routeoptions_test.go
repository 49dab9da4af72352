package nginx

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

var (
	h2c           = lbr.BallastOptions{Protocol: lbr.H2C}
	stripPrefix   = lbr.BallastOptions{StripPrefix: true}
	wholeSegments = lbr.BallastOptions{WholeSegments: true}
)

func TestRouteOptionsKeepText(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	a := backend.Start(t, "a")
	paths := []string{
		"/semi;colon", "/{braces}", `/"quoted"`, "/it's", "/$host", "/${HOME}", "/hash#tag", `/back\slash`, `/trailing\`, "/100%", "/%41",
		"/what?", "/[a-z]*", "/{{path}}", "/naïve/路径", "/line\nreturn 418;", "/a b", "/" + strings.Repeat("long-é/", 100) + "end",
	}
	var services []driver.Service
	for _, protocol := range []lbr.Protocol{lbr.HTTP1, lbr.H2C} {
		s := service(string(protocol), paths[0], a)
		s.Routes = nil
		for _, path := range paths {
			s.Routes = append(s.Routes, driver.Route{Host: string(protocol) + ".test", Path: path})
		}
		services = append(services, drivertest.WithOptions(s, lbr.BallastOptions{Protocol: protocol, StripPrefix: true, WholeSegments: true}))
	}
	r.Start(services...)
	for _, s := range services {
		for _, route := range s.Routes {
			prefix := (&url.URL{Path: route.Path}).EscapedPath()
			got := r.Call(prefix+"/x%20y?q=/../", backend.Host(route.Host))
			if got.Received.URI != "/x%20y?q=/../" || got.Received.Header.Get("X-Forwarded-Prefix") != prefix {
				t.Errorf("%s%.50s reached %s as %q, with the prefix %.50q", route.Host, prefix, got.From(), got.Received.URI, got.Received.Header.Get("X-Forwarded-Prefix"))
			}
		}
	}
}

func TestRouteOptionsBesideOptionsOfNginx(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	r.serveHTTPS()
	a := backend.Start(t, "a")
	with := func(own lbr.BallastOptions, option, value string) driver.Service {
		return drivertest.WithOptions(withOptions(service("app", "/app", a), lbr.Options{option: value}), own)
	}
	r.Start()
	r.expectRefusal(all(with(stripPrefix, modifierOption, "~")), driver.StepRender, "app", "stripPrefix", modifierOption)
	r.expectRefusal(all(with(wholeSegments, modifierOption, "~*")), driver.StepRender, "app", "wholeSegments", modifierOption)
	r.expectRefusal(all(with(stripPrefix, overrideOption, a.Addr+"/x")), driver.StepRender, "app", "stripPrefix", overrideOption)
	r.expectRefusal(all(with(h2c, overrideOption, a.Addr)), driver.StepRender, "app", "protocol", overrideOption)
	r.expectRefusal(all(with(h2c, locationSnippetOption, "proxy_pass http://"+a.Addr+";")), driver.StepRender, "app", "protocol", "proxy_pass")

	if warnings := r.Put(with(h2c, locationSnippetOption, "proxy_set_header A b;"))["app"]; len(warnings) != 1 || !strings.Contains(warnings[0].Text, "grpc_") {
		t.Errorf("a proxy_ directive under h2c gives the warnings %v", warnings)
	}
	warnings := r.Put(with(h2c, locationSnippetOption, "grpc_set_header X-Real-IP $proxy_add_x_forwarded_for.own; grpc_read_timeout 5s;"))
	if got := r.Call("/app").Received.Header.Values("X-Real-IP"); len(warnings) > 0 || len(got) != 1 || got[0] != "127.0.0.1.own" {
		t.Errorf("a snippet's header arrives as %q, with the warnings %v", got, warnings)
	}

	r.Put(withDomain(with(wholeSegments, serverSnippetOption, "gzip on;"), "own.test"), withTemplate(service("longer", "/apple", a), "streaming"))
	if got := r.Call("/apple", backend.Host("own.test")).From(); got != "a" {
		t.Errorf("beside a server snippet, a path that whole segments do not match is answered by %s", got)
	}

	// A call that a snippet leads here has no prefix to cut.
	r.Put(with(stripPrefix, serverSnippetOption, "rewrite ^/old(.*) /app$1 last;"))
	r.Expect("/old/x", "400")
}

func TestH2CCallsThatFail(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		var dropped atomic.Int64
		dropping := drivertest.WithOptions(service("dropping", "/dropping"), h2c)
		for range 2 {
			node := httptest.NewUnstartedServer(nil)
			node.Config.Handler = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
				dropped.Add(1)
				go node.CloseClientConnections()
				<-t.Context().Done()
			})
			node.Config.Protocols = new(http.Protocols)
			node.Config.Protocols.SetUnencryptedHTTP2(true)
			node.Start()
			t.Cleanup(node.Close)
			dropping.Upstreams = append(dropping.Upstreams, drivertest.Upstream(node.Listener.Addr().String()))
		}
		halfDead := drivertest.WithOptions(service("app", "/app", backend.Start(t, "a")), lbr.BallastOptions{Protocol: lbr.H2C, StripPrefix: true})
		halfDead.Upstreams = append(halfDead.Upstreams, drivertest.Upstream(testenv.FreeAddr(t)))
		r.Start(dropping, halfDead)

		put := func(request *http.Request) { request.Method = http.MethodPut }
		for i, options := range [][]backend.Option{nil, {backend.Post("order")}, {backend.Post("order"), put}} {
			if got := r.Call("/dropping", options...).From(); got != "502" || dropped.Load() != int64(i+1) {
				t.Errorf("call %d got %s, and the nodes have had %d calls", i+1, got, dropped.Load())
			}
		}
		for range 4 {
			if got := r.Call("/app/app/x%20y"); got.Received.URI != "/app/x%20y" {
				t.Errorf("beside a dead node, a call reached %s as %q", got.From(), got.Received.URI)
			}
		}

		halfDead.Upstreams = nil
		r.Put(halfDead)
		r.Expect("/app", "503")
		if w.usesLua() {
			r.expectReloads(0)
		}
	})
}
