package drivertest

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func testForwarding(t *testing.T, p *Proxy) {
	p.Start(Service("app", "/app", backend.Start(t, "a")))
	const uri = "/app/a%2Fb%20c?q=1;2&r=%zz"
	body := strings.Repeat("body ", 1000)
	got := p.Call(uri,
		backend.Post(body),
		backend.Host("Shop.test:8443"),
		backend.Header("X-Custom", "kept"),
		backend.Header("X-Forwarded-For", "192.0.2.1"),
		backend.Header("X-Real-IP", "192.0.2.2"),
	).Received

	if got.Method != http.MethodPost || got.URI != uri || got.Body != body {
		t.Errorf("received %s %s with %d bytes, want POST %s with %d", got.Method, got.URI, len(got.Body), uri, len(body))
	}
	if !strings.EqualFold(got.Host, "Shop.test:8443") {
		t.Errorf("received Host %q, want the client's", got.Host)
	}
	for name, want := range map[string]string{
		"X-Custom":          "kept",
		"X-Forwarded-For":   "192.0.2.1, 127.0.0.1",
		"X-Forwarded-Host":  "Shop.test:8443",
		"X-Forwarded-Proto": "http",
		"X-Real-IP":         "127.0.0.1",
	} {
		if value := strings.Join(got.Header.Values(name), ", "); !strings.EqualFold(value, want) {
			t.Errorf("received %s: %q, want %q", name, value, want)
		}
	}
}

func testStreaming(t *testing.T, p *Proxy) {
	a := backend.Start(t, "a")
	p.Start(withTemplate(Service("events", "/events", a), "streaming"), withTemplate(Service("plain", "/plain", a), "default"))
	stream := a.Stream(t, p.URL("/events"))
	p.Put(Service("other", "/other", a))
	finish(t, stream)
}

func testWebSocket(t *testing.T, p *Proxy) {
	a := backend.Start(t, "a")
	p.Start(Service("chat", "/chat", a))
	socket := backend.DialSocket(t, p.URL("/chat"))
	echo(t, socket)
	p.Put(withPaths(Service("chat", "/chat", a, backend.Start(t, "b")), "/talk"))
	echo(t, socket)
}

func testFailingNodes(t *testing.T, p *Proxy) {
	live, slow := backend.Start(t, "live"), backend.Start(t, "slow")
	slow.SetDelay(time.Hour)
	nobody := Upstream(testenv.FreeAddr(t))

	halfDead, dead := Service("half-dead", "/half-dead", live), Service("dead", "/dead")
	halfDead.Upstreams = append(halfDead.Upstreams, nobody)
	dead.Upstreams = []lbr.Upstream{nobody}
	p.Start(halfDead, dead, withReadTimeout(Service("slow", "/slow", slow), "100ms"))

	// A call that could not connect has sent nothing, so even a POST moves on.
	for range 4 {
		if answer := p.Call("/half-dead", backend.Post("order")); answer.From() != "live" || answer.Received.Body != "order" {
			t.Errorf("with one node dead, %s answered and received %q", answer.From(), answer.Received.Body)
		}
	}
	expectRoutes(t, p, map[string]string{"/dead": "502", "/slow": "504"})
}
