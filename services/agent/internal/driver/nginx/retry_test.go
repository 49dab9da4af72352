package nginx

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// dropper is a node that drops every call.
type dropper struct {
	addr  string
	calls atomic.Int64
}

func startDropper(t *testing.T) *dropper {
	d := &dropper{}
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		d.calls.Add(1)
		panic(http.ErrAbortHandler)
	}))
	t.Cleanup(server.Close)
	d.addr = server.Listener.Addr().String()
	return d
}

// putBody makes a call a PUT, which nginx would repeat by itself.
func putBody(body string) backend.Option {
	return func(r *http.Request) {
		if body != "" {
			backend.Post(body)(r)
		}
		r.Method = http.MethodPut
	}
}

// kindsOfRoute returns services, and a URL for each way in which the shipped templates reach an upstream block.
func kindsOfRoute(with func(driver.Service) driver.Service) (services []driver.Service, urls []string) {
	return all(
		with(service("plain", "/plain")),
		with(withTemplate(service("stream", "/stream/"), "streaming")),
		with(withSnippet(service("header", "/header"), locationSnippetOption, "add_header X-Added yes;")),
		with(withOptions(service("pattern", `\.php$`), lbr.Options{modifierOption: "~"})),
		withDomain(service("shop", "/shop"), "shop.test"),
	), []string{"other.test/plain", "shop.test/plain", "other.test/stream/", "shop.test/header", "other.test/x.php"}
}

func TestNoKindOfCallIsSentTwice(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		first, second := startDropper(t), startDropper(t)
		services, urls := kindsOfRoute(func(s driver.Service) driver.Service {
			s.Upstreams = []lbr.Upstream{drivertest.Upstream(first.addr), drivertest.Upstream(second.addr)}
			return s
		})
		r.Start(services...)
		for _, url := range urls {
			host, path, _ := strings.Cut(url, "/")
			for _, size := range []int{0, 5, 50_000, 100_000} {
				got := r.Call("/"+path, backend.Host(host), putBody(strings.Repeat("x", size))).From()
				if copies := first.calls.Swap(0) + second.calls.Swap(0); got != "502" || copies != 1 {
					t.Errorf("a PUT of %d bytes to %s gave %s, after %d copies", size, url, got, copies)
				}
			}
		}
	})
}

func TestEveryKindOfCallPassesOverDeadNodes(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		live := backend.Start(t, "live")
		services, urls := kindsOfRoute(func(s driver.Service) driver.Service {
			s.Upstreams = []lbr.Upstream{drivertest.Upstream(live.Addr)}
			return withDeadNodes(t, s, 4)
		})
		r.Start(services...)
		for _, url := range urls {
			host, path, _ := strings.Cut(url, "/")
			uri := "/" + path + "?a%2Fb"
			for _, size := range []int{500_000, 50_000, 0} {
				body := strings.Repeat("x", size)
				got := r.Call(uri, backend.Host(host), putBody(body))
				if got.From() != "live" || got.Received.Body != body || got.Received.URI != uri || got.Received.Method != http.MethodPut {
					t.Errorf("a PUT of %d bytes to %s reached %s as %s %s, with %d", size, url, got.From(), got.Received.Method, got.Received.URI, len(got.Received.Body))
				}
			}
		}
		if got := r.Call("/header").Header.Values("X-Added"); len(got) != 1 {
			t.Errorf("the snippet added %q", got)
		}
	})
}

func TestErrorPagesOfSnippetsApply(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		page, slow, dropping := backend.Start(t, "page"), backend.Start(t, "slow"), service("dropping", "/dropping")
		slow.SetDelay(time.Hour)
		dropping.Upstreams = []lbr.Upstream{drivertest.Upstream(startDropper(t).addr)}
		r.Start(
			withSnippet(service("page", "/page", page), serverSnippetOption, "error_page 502 = /page/502;", "error_page 504 = /page/504;"),
			withOptions(service("slow", "/slow", slow), lbr.Options{readTimeoutOption: "50ms"}),
			dropping, withDeadNodes(t, service("dead", "/dead"), 2),
		)
		for path, want := range map[string]string{"/slow": "/page/504", "/dropping": "/page/502", "/dead": "/page/502"} {
			if got := r.Call(path); got.Received.URI != want {
				t.Errorf("%s reached %s as %q, want %s", path, got.From(), got.Received.URI, want)
			}
		}
	})
}

func TestSnippetMayAskForCallsToBeSentAgain(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	app := withSnippet(service("app", "/app", backend.Start(t, "a")), locationSnippetOption, "proxy_next_upstream error;")
	app.Upstreams = append(app.Upstreams, drivertest.Upstream(startDropper(t).addr))
	r.Start(app)
	r.Expect("/app", "a")
}
