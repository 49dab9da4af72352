package nginx

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// lateClient connects now. It makes its handshake with its first call, and speaks HTTP/2.
func (r *rig) lateClient() *http.Client {
	r.t.Helper()
	early, err := net.Dial("tcp", r.TLSAddr)
	if err != nil {
		r.t.Fatal(err)
	}
	// Connections are accepted in order.
	if _, err := certtest.Served(r.TLSAddr, drivertest.Host); err != nil {
		r.t.Fatal(err)
	}
	first := make(chan net.Conn, 1)
	first <- early
	transport := &http.Transport{
		TLSClientConfig: certtest.Client(drivertest.Host), ForceAttemptHTTP2: true,
		DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			select {
			case conn := <-first:
				return conn, nil
			default:
				return new(net.Dialer).DialContext(ctx, network, addr)
			}
		},
	}
	r.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: testenv.Patience}
}

func answeredBy(client *http.Client, url string) (string, error) {
	response, err := client.Get(url)
	if err != nil {
		return "", err
	}
	return response.Header.Get("X-Backend"), response.Body.Close()
}

func TestClientInItsHandshakeAtAReloadGetsTheNewRoutes(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	r.serveHTTPS()
	r.Start()
	client := r.lateClient()
	r.Put(service("app", "/app", backend.Start(t, "a")))
	// As in HTTP/1.1, the old worker may take the first call.
	for range 5 {
		if name, _ := answeredBy(client, r.TLSURL("/app")); name == "a" {
			return
		}
	}
	t.Error("the client stays with the old worker")
}

func TestDrainWaitsForAClientInItsHandshakeAtTheReload(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	r.serveHTTPS()
	old, other := backend.Start(t, "old"), backend.Start(t, "other")
	other.SetDelay(testenv.Patience)
	r.Start(service("app", "/app", old), service("other", "/other", other))
	client := r.lateClient()
	r.Put(service("app", "/app", backend.Start(t, "new")))

	// With a call open to another service, the client looks like one that will make no more.
	go func() { _, _ = answeredBy(client, r.TLSURL("/other")) }()
	testenv.Eventually(t, func() error {
		if other.Calls() == 0 {
			return errors.New("the other service has no call")
		}
		return nil
	})
	drained := r.Drained(old)
	if name, err := answeredBy(client, r.TLSURL("/app")); err != nil {
		t.Fatal(err)
	} else if name == "old" {
		r.ExpectPending(drained, "the drain of a node that a client can still reach")
	}
	other.Kill()
	testenv.Eventually(t, func() error {
		client.CloseIdleConnections()
		select {
		case <-drained:
			return nil
		default:
			return errors.New("the node has not drained")
		}
	})
}

// newOneWorkerRig serves HTTPS from one worker, so that all clients share it.
func (w way) newOneWorkerRig(t *testing.T) *rig {
	r := w.newRig(t, filedriver.Config{})
	r.workers = 1
	r.serveHTTPS()
	return r
}

func TestSecondStreamHidesNoClientFromADrain(t *testing.T) {
	r := byReloads.newOneWorkerRig(t)
	old := backend.Start(t, "old")
	r.Start(service("app", "/app", old), drivertest.GRPCService(grpctest.Start(t, "a")))
	busy := r.GRPCClient()
	streams := []*grpctest.Stream{busy.OpenStream(t), busy.OpenStream(t)}
	idle := r.lateClient()

	// The old worker has two clients, and two connections to another service's node.
	r.Put(service("app", "/app", backend.Start(t, "new")))
	drained := r.Drained(old)
	r.ExpectPending(drained, "the drain of a node that a client can still reach")
	if _, err := answeredBy(idle, r.TLSURL("/app")); err != nil {
		t.Fatal(err)
	}
	for _, stream := range streams {
		if _, err := stream.Finish(); err != nil {
			t.Fatal(err)
		}
	}
	idle.CloseIdleConnections()
	r.Await(drained, "the drain")
}

func TestStreamsOfAnEarlierAgentsWorkerHoldOnlyTheirNodes(t *testing.T) {
	r := withLua.newOneWorkerRig(t)
	a, old := grpctest.Start(t, "a"), backend.Start(t, "old")
	services := all(drivertest.GRPCService(a), service("app", "/app", old))
	r.Start(services[0])
	client := r.GRPCClient()
	streams := []*grpctest.Stream{client.OpenStream(t), client.OpenStream(t)}
	r.Put(services[1])
	r.abandon()
	r.Start(services...)

	r.Put(service("app", "/app"), drivertest.GRPCService())
	drains := r.Driver.(*Driver).drains
	drains.mu.Lock()
	drains.inheritedAt = drains.inheritedAt.Add(-settleTime)
	drains.mu.Unlock()
	r.Await(r.Drained(old), "the drain of a node with no call")
	drained := r.Driver.Drained(t.Context(), a.Addr)
	r.ExpectPending(drained, "the drain of a node with open streams")
	for _, stream := range streams {
		if _, err := stream.Finish(); err != nil {
			t.Fatal(err)
		}
	}
	r.Await(drained, "the drain")
}

// slowReader holds back what a client has been sent, so that it waits in the kernel.
type slowReader struct {
	net.Conn
	left   int
	resume <-chan struct{}
}

func (c *slowReader) Read(p []byte) (int, error) {
	if c.left <= 0 {
		<-c.resume
	}
	n, err := c.Conn.Read(p)
	c.left -= n
	return n, err
}

// nginx keeps a connection open until its client has read everything. A closed one would answer the client's next frame
// with a reset, which drops the rest.
func TestOldWorkerLetsAClientReadTheEndOfItsAnswer(t *testing.T) {
	const size = 512 << 10
	var log loggedCalls
	r := withLua.newOneWorkerRig(t)
	r.cfg.AccessLog = log.Record
	reloaded, resume := make(chan struct{}), make(chan struct{})
	node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, strings.Repeat("x", size/8))
		select {
		case <-reloaded:
			_, _ = io.WriteString(w, strings.Repeat("x", size-size/8))
		case <-t.Context().Done():
		}
	}))
	t.Cleanup(node.Close)
	app, other := service("app", "/app"), backend.Start(t, "other")
	app.Upstreams = append(app.Upstreams, drivertest.Upstream(node.Listener.Addr().String()))
	r.Start(withTemplate(app, "streaming"), service("other", "/other", other))
	transport := &http.Transport{
		TLSClientConfig: certtest.Client(drivertest.Host), ForceAttemptHTTP2: true,
		DialContext: func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, addr)
			return &slowReader{Conn: conn, left: size / 16, resume: resume}, err
		},
	}
	defer transport.CloseIdleConnections()
	response, err := (&http.Client{Transport: transport}).Get(r.TLSURL("/app"))
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	held := other.Hold(t, r.URL("/other"))

	r.Put(service("new", "/new"))
	close(reloaded)
	calls := []string{"/app app " + node.Listener.Addr().String(), "/other other " + other.Addr}
	testenv.Eventually(t, func() error { return log.are(calls[0]) })
	if err := held.Finish(); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, func() error { return log.are(calls...) })
	close(resume)
	if n, err := io.Copy(io.Discard, response.Body); n != size || err != nil {
		t.Errorf("the client read %d of %d bytes, with the error %v", n, size, err)
	}
}

func TestPlainPortTakesHTTP2OnlyWhereItIsNeeded(t *testing.T) {
	m := &managed{build: parseBuild("nginx version: nginx/1.28.0\n" + http2Module)}
	for _, h2c := range []bool{false, true} {
		index := m.sharedFiles(renderedServices{"app": {h2c: h2c}})["services.conf"]
		if got := strings.Contains(index, "http2 on;"); got != h2c {
			t.Errorf("with h2c = %v, HTTP/2 is on = %v", h2c, got)
		}
	}
}

func TestStreamCountsAgainstItsNodeOnlyIfTheNodeBrokeIt(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		r.serveHTTPS()
		a := grpctest.Start(t, "a")
		r.Start(drivertest.GRPCService(a))
		t.Run("the client leaves", func(t *testing.T) { grpctest.DialTLS(t, r.TLSAddr, drivertest.Host).OpenStream(t) })
		r.AwaitOutcomes("grpc", 1, 0)

		client := r.GRPCClient()
		client.OpenStream(t)
		client.OpenStream(t)
		a.Kill()
		r.AwaitOutcomes("grpc", 0, 2)
	})
}

func TestOnlyANodesOwnFaultIsABreak(t *testing.T) {
	for message, want := range map[string]string{
		"upstream prematurely closed connection while reading upstream":                      "[::1]:9",
		"recv() failed (104: Connection reset by peer) while reading upstream":               "[::1]:9",
		"upstream rejected request with error 2 while reading upstream":                      "[::1]:9",
		"upstream timed out (110: Connection timed out) while reading upstream":              "",
		"upstream prematurely closed connection while reading response header from upstream": "",
	} {
		line := "2026/01/02 03:04:05 [error] 7#7: *1 " + message + `, client: ::1, server: , request: "POST /a.B/C HTTP/2.0", ` +
			`upstream: "grpc://[::1]:9", host: "a", referrer: " while reading upstream, client:  HTTP/2.0", upstream: "grpc://b:1"` + "\n"
		if got := brokenBy(line); got != want || !isErrorLine(line) {
			t.Errorf("%q was broken by %q, want %q", message, got, want)
		}
	}
}

func TestStreamThatIsLeftBeforeAnyMessageIsNoSuccess(t *testing.T) {
	for end, want := range map[string]health.Outcome{noMessage: health.Abandoned, noStatus: health.Success} {
		if _, tries := parseCall("b\t10.0.0.1:1\t200\t0.001\t5.000\t80\t"+end+"\n", nil); len(tries) != 1 || tries[0].Outcome != want {
			t.Errorf("the end %q gave %+v, want %v", end, tries, want)
		}
	}
}
