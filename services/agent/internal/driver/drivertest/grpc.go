package drivertest

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

var h2c = lbr.BallastOptions{Protocol: lbr.H2C}

// GRPCService returns a service that sends the methods of package grpctest to these servers.
func GRPCService(servers ...*grpctest.Server) driver.Service {
	service := WithOptions(Service("grpc", grpctest.Path), h2c)
	for _, s := range servers {
		service.Upstreams = append(service.Upstreams, Upstream(s.Addr))
	}
	return service
}

// GRPCClient returns a client of the proxy's HTTPS port.
func (p *Proxy) GRPCClient() *grpctest.Client { return grpctest.DialTLS(p.t, p.TLSAddr, Host) }

func testH2CUpstreams(t *testing.T, p *Proxy) {
	a, slow := backend.Start(t, "a"), backend.Start(t, "slow")
	slow.SetDelay(time.Hour)
	halfDead := WithOptions(Service("app", "/app", a), h2c)
	halfDead.Upstreams = append(halfDead.Upstreams, Upstream(testenv.FreeAddr(t)))
	p.Start(halfDead, WithOptions(withReadTimeout(Service("slow", "/slow", slow), "100ms"), h2c))

	const uri = "/app/a%2Fb%20c?q=1;2&r=%zz"
	body := strings.Repeat("body ", 100_000)
	for range 3 {
		for scheme, call := range map[string]func(string, ...backend.Option) backend.Answer{"http": p.Call, "https": p.callTLS} {
			answer := call(uri, backend.Host(Host), backend.Post(body))
			got := answer.Received
			if got.Proto != "HTTP/2.0" || got.URI != uri || got.Host != Host || got.Body != body || got.Header.Get("X-Forwarded-Proto") != scheme {
				t.Fatalf("over %s, %s got %s %s%s with %d bytes and the header %v", scheme, answer.From(), got.Proto, got.Host, got.URI, len(got.Body), got.Header)
			}
		}
	}
	offer := []backend.Option{backend.Header("Connection", "Upgrade, HTTP2-Settings"), backend.Header("Upgrade", "h2c"), backend.Header("HTTP2-Settings", "AAMAAABk")}
	if got := p.Call("/app", offer...); got.Received.Proto != "HTTP/2.0" {
		t.Errorf("a call that offers an upgrade to h2c was answered by %s, with %d", got.From(), got.Status)
	}
	expectRoutes(t, p, map[string]string{"/slow": "504"})

	p.Put(Service("app", "/app", a))
	if got := p.Call("/app").Received.Proto; got != "HTTP/1.1" {
		t.Errorf("without the option, the upstream is called in %s", got)
	}
}

func expectCode(t *testing.T, what string, err error, want codes.Code) {
	t.Helper()
	if status.Code(err) != want {
		t.Errorf("%s ended with %v, want %v", what, err, want)
	}
}

func testGRPC(t *testing.T, p *Proxy) {
	a := grpctest.Start(t, "a")
	p.Start(GRPCService(a))
	client := p.GRPCClient()
	if name, err := client.Echo(t.Context(), bytes.Repeat([]byte("x"), 3<<20)); err != nil || name != "a" {
		t.Errorf("a large unary call got the trailer %q and error %v", name, err)
	}
	name, err := client.CallFor(t.Context(), codes.NotFound)
	if status.Convert(err).Message() != "as the test asked" || name != "a" {
		t.Errorf("a failed call got the trailer %q and error %v", name, err)
	}
	expectCode(t, "a call that asked for it", err, codes.NotFound)

	stream := client.OpenStream(t)
	for i := range 20 {
		if err := stream.Echo(fmt.Sprint("message ", i)); err != nil {
			t.Fatal(err)
		}
	}
	if name, err := stream.Finish(); err != nil || name != "a" {
		t.Errorf("a stream ended with the trailer %q and error %v", name, err)
	}
	_, err = client.OpenStream(t).FinishWith(codes.Aborted)
	expectCode(t, "a stream that its server ended", err, codes.Aborted)

	stream = client.OpenStream(t)
	a.Kill()
	if _, err := stream.Finish(); err == nil {
		t.Error("a stream whose server was killed ended well")
	}
	_, err = client.Call(t.Context())
	expectCode(t, "a call to a dead server", err, codes.Unavailable)
	p.Put(GRPCService())
	_, err = p.GRPCClient().Call(t.Context())
	expectCode(t, "a call to no server", err, codes.Unavailable)
}

func testGRPCBalancing(t *testing.T, p *Proxy) {
	servers := []*grpctest.Server{grpctest.Start(t, "a"), grpctest.Start(t, "b"), grpctest.Start(t, "c")}
	p.Start(GRPCService(servers...))
	client := p.GRPCClient()
	// More calls than nginx lets one connection make by default.
	const calls = 1200
	for range calls {
		if _, err := client.Call(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	for _, s := range servers {
		if s.Calls() < calls/6 {
			t.Errorf("%s got %d of one connection's %d calls", s.Name, s.Calls(), calls)
		}
	}
}

func testGRPCDrain(t *testing.T, p *Proxy) {
	old, fresh := grpctest.Start(t, "old"), grpctest.Start(t, "new")
	p.Start(GRPCService(old))
	client := p.GRPCClient()
	stream := client.OpenStream(t)

	p.Put(GRPCService(fresh))
	drained := p.Driver.Drained(t.Context(), old.Addr)
	// A reload must neither cut the stream nor hide it.
	p.Put(Service("other", "/other"))
	if name, err := client.Call(t.Context()); err != nil || name != "new" {
		t.Errorf("the same client's next call was answered by %q, with error %v", name, err)
	}
	p.ExpectPending(drained, "the drain of a node with a stream open")
	if err := stream.Echo("still here"); err != nil {
		t.Fatal(err)
	}
	if name, err := stream.Finish(); err != nil || name != "old" {
		t.Errorf("the stream ended with the trailer %q and error %v", name, err)
	}
	p.Await(drained, "the drain, while the client's connection stays open")
}

func testGRPCRollingReplacement(t *testing.T, p *Proxy) {
	var servers []*grpctest.Server
	for i := range 6 {
		s := grpctest.Start(t, fmt.Sprint("task-", i))
		s.SetDelay(50 * time.Millisecond)
		servers = append(servers, s)
	}
	p.Start(GRPCService(servers[:2]...))
	load := backend.Repeat(t, 8, p.GRPCClient().Call)

	for i, old := range servers[:len(servers)-2] {
		load.AwaitAnswer(t, old.Name)
		service := GRPCService(servers[i+1 : i+3]...)
		if i%2 == 1 {
			service = withPaths(service, "/also")
		}
		p.Put(service)
		p.Await(p.Driver.Drained(t.Context(), old.Addr), "the drain of "+old.Name)
		old.Kill()
	}
	load.AwaitAnswer(t, servers[len(servers)-1].Name)
	if err := load.Stop(); err != nil {
		t.Error(err)
	}
}

// AwaitOutcomes waits until the driver has reported exactly so many successes and failures of a service's nodes.
func (p *Proxy) AwaitOutcomes(serviceID string, wantSuccesses, wantFailures int) {
	p.t.Helper()
	successes, failures := 0, 0
	testenv.Eventually(p.t, func() error {
		for _, node := range p.Adaptive().Outcomes()[serviceID].Nodes {
			successes, failures = successes+node.Successes, failures+node.Failures+node.Timeouts
		}
		if successes != wantSuccesses || failures != wantFailures {
			return fmt.Errorf("%d successes and %d failures were reported, want %d and %d", successes, failures, wantSuccesses, wantFailures)
		}
		return nil
	})
}

func testGRPCOutcomes(t *testing.T, p *Proxy) {
	p.Start(GRPCService(grpctest.Start(t, "a")))
	client := p.GRPCClient()
	// Each of these has the HTTP status 200.
	for _, code := range []codes.Code{
		codes.InvalidArgument, codes.NotFound, codes.PermissionDenied, codes.Unauthenticated, codes.Unimplemented,
		codes.OK, codes.Unavailable, codes.OK, codes.Internal, codes.OK,
	} {
		_, err := client.CallFor(t.Context(), code)
		expectCode(t, "a call that asked for it", err, code)
	}
	p.AwaitOutcomes("grpc", 3, 2)
}
