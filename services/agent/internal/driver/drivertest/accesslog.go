package drivertest

import (
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"google.golang.org/grpc/codes"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
)

// logged waits for the entry of the one call to a URI.
func (p *Proxy) logged(uri string) accesslog.Entry {
	p.t.Helper()
	var found []accesslog.Entry
	testenv.Eventually(p.t, func() error {
		all := p.calls.All()
		if found = slices.DeleteFunc(slices.Clone(all), func(e accesslog.Entry) bool { return e.URI != uri }); len(found) != 1 {
			return fmt.Errorf("want one entry for %q in %+v", uri, all)
		}
		return nil
	})
	return found[0]
}

func expectEntry(t *testing.T, got, want accesslog.Entry) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.IgnoreFields(accesslog.Entry{}, "Time", "Bytes", "UpstreamTime", "Duration")); diff != "" {
		t.Errorf("the entry differs (-want +got):\n%s", diff)
	}
}

func testAccessLog(t *testing.T, p *Proxy) {
	const delay = 100 * time.Millisecond
	a := backend.Start(t, "a")
	a.SetDelay(delay)
	_, port, _ := net.SplitHostPort(a.Addr)
	named := WithOptions(Service("named", "/named"), lbr.BallastOptions{StripPrefix: true})
	named.Upstreams = []lbr.Upstream{Upstream("localhost:" + port)}
	p.Start(withTemplate(Service("app", "/app", a), "streaming"), named, GRPCService(grpctest.Start(t, "g")))
	// The agent's own checks of a reload are no calls.
	p.Apply(driver.Change{Put: []driver.Service{Service("other", "/other")}})

	began := time.Now()
	p.Call("/app/x?q=1", backend.Host("Shop.test:81"), backend.Post(strings.Repeat("x", 5000)), backend.Header("User-Agent", "agent/1"))
	took, got := time.Since(began), p.logged("/app/x?q=1")
	expectEntry(t, got, accesslog.Entry{
		Service: "app", Upstream: a.Addr, Client: "127.0.0.1", Scheme: "http", Protocol: "HTTP/1.1",
		Method: http.MethodPost, Host: "Shop.test:81", URI: "/app/x?q=1", UserAgent: "agent/1", Status: http.StatusOK,
	})
	// The proxies count in milliseconds, on a clock that they read once in a while.
	const rounding = 50 * time.Millisecond
	if got.Time.Before(began.Add(-rounding)) || got.Time.After(began.Add(took-delay+rounding)) ||
		got.UpstreamTime < delay-rounding || got.Duration < got.UpstreamTime || got.Bytes < 5000 || got.Bytes > 6500 {
		t.Errorf("a call of %v that began at %v has the entry %+v", took, began, got)
	}

	p.callTLS("/named/y", backend.Header("User-Agent", "agent/2"))
	expectEntry(t, p.logged("/named/y"), accesslog.Entry{
		Service: "named", Upstream: "localhost:" + port, Client: "127.0.0.1", Scheme: "https", Protocol: "HTTP/2.0",
		Method: http.MethodGet, Host: Host, URI: "/named/y", UserAgent: "agent/2", Status: http.StatusOK,
	})

	stream := a.Stream(t, p.URL("/app/stream"))
	time.Sleep(250 * time.Millisecond) // This is the time that the entry must show.
	finish(t, stream)
	if got := p.logged("/app/stream"); got.Duration-got.UpstreamTime < 200*time.Millisecond {
		t.Errorf("a stream that went on for 250 ms after its header has the entry %+v", got)
	}

	_, _ = p.GRPCClient().CallFor(t.Context(), codes.NotFound)
	if got := p.logged(grpctest.Path + "UnaryCall"); got.GRPCStatus == nil || *got.GRPCStatus != int(codes.NotFound) || got.Service != "grpc" {
		t.Errorf("a gRPC call that ended with NotFound has the entry %+v", got)
	}
	if all := p.calls.All(); len(all) != 4 {
		t.Errorf("four calls have the entries %+v", all)
	}
}

func testAccessLogOfFailures(t *testing.T, p *Proxy) {
	slow, nobody := backend.Start(t, "slow"), testenv.FreeAddr(t)
	slow.SetDelay(time.Hour)
	dead := Service("dead", "/dead")
	dead.Upstreams = []lbr.Upstream{Upstream(nobody)}
	p.Start(dead, Service("empty", "/empty"), withReadTimeout(Service("slow", "/slow", slow), "100ms"), Service("left", "/left", slow))

	conn, err := net.Dial("tcp", p.Addr)
	if err != nil {
		t.Fatal(err)
	}
	fmt.Fprint(conn, "GET /left HTTP/1.1\r\nHost: app.test\r\n\r\n")
	testenv.Eventually(t, func() error {
		if slow.Calls() == 0 {
			return fmt.Errorf("%s has no call", slow.Name)
		}
		return nil
	})
	_ = conn.Close()
	for _, path := range []string{"/dead", "/empty", "/slow", "/nothing"} {
		p.Call(path)
	}

	for uri, want := range map[string]accesslog.Entry{
		"/left":    {Service: "left", Upstream: slow.Addr, Status: accesslog.StatusClientLeft},
		"/dead":    {Service: "dead", Upstream: nobody, Status: http.StatusBadGateway},
		"/empty":   {Service: "empty", Status: http.StatusServiceUnavailable},
		"/slow":    {Service: "slow", Upstream: slow.Addr, Status: http.StatusGatewayTimeout},
		"/nothing": {Status: http.StatusNotFound},
	} {
		if got := p.logged(uri); got.Service != want.Service || got.Upstream != want.Upstream || got.Status != want.Status || got.UpstreamTime != 0 {
			t.Errorf("%s has the entry %+v, want the service %q, upstream %q, status %d and no upstream time", uri, got, want.Service, want.Upstream, want.Status)
		}
	}
}

func testAccessLogKeepsText(t *testing.T, p *Proxy) {
	const (
		id    = `a "b" \ $c %d {é}`
		uri   = `/app/%0A%22?q="},{"status":1\&$host%[src]`
		agent = "a\tb \"c\" \\n \\x22 #22 é 路径 | - "
	)
	p.Start(Service(id, "/app", backend.Start(t, "a")))
	p.Call(uri, backend.Header("User-Agent", agent+"."))
	if got := p.logged(uri); got.Service != id || got.UserAgent != agent+"." || got.Status != http.StatusOK {
		t.Errorf("got the entry %+v, want the service %q and the user agent %q", got, id, agent+".")
	}

	// A proxy may cut a long text, and must not lose the rest of the entry over it.
	long := strings.Repeat(`"`, 12_000)
	p.Call("/app?"+long, backend.Header("User-Agent", long))
	testenv.Eventually(t, func() error {
		all := p.calls.All()
		if last := all[len(all)-1]; len(all) != 2 || last.Service != id || last.Status != http.StatusOK || !strings.HasPrefix(last.URI, `/app?""""`) {
			return fmt.Errorf("after a call with long texts, the entries are %+.300v", all)
		}
		return nil
	})
}
