package haproxy

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

var long = flag.Bool("long", false, "run the tests that wait for more than a minute")

// lateConn hides GOAWAY from an HTTP/2 client. So each of its calls is like one that crosses that frame.
type lateConn struct {
	net.Conn
	frame bytes.Buffer
}

func (c *lateConn) Read(p []byte) (int, error) {
	const headerLength, goAway = 9, 7
	for c.frame.Len() == 0 {
		if _, err := io.CopyN(&c.frame, c.Conn, headerLength); err != nil {
			return 0, err
		}
		header := [headerLength]byte(c.frame.Bytes())
		if _, err := io.CopyN(&c.frame, c.Conn, int64(header[0])<<16|int64(header[1])<<8|int64(header[2])); err != nil {
			return 0, err
		}
		if header[3] == goAway {
			c.frame.Reset()
		}
	}
	return c.frame.Read(p)
}

func (r *rig) dialTLS(protocol string) net.Conn {
	r.t.Helper()
	config := certtest.Client(drivertest.Host)
	config.NextProtos = []string{protocol}
	conn, err := tls.Dial("tcp", r.TLSAddr, config)
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (r *rig) awaitNoOldWorker() {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		if old := r.processes().old; len(old) > 0 {
			return fmt.Errorf("the old workers %v still run", old)
		}
		return nil
	})
}

func TestOldWorkerPassesOnHTTPSAndGRPC(t *testing.T) {
	t.Parallel()
	var log entries
	r, a := newTLSRig(t, &filedriver.Config{AccessLog: log.Record}), backend.Start(t, "a")
	old, fresh := grpctest.Start(t, "old"), grpctest.Start(t, "new")
	r.Start(drivertest.Service("app", "/app", a), drivertest.GRPCService(old))
	http1, http2 := r.dialTLS("http/1.1"), &lateConn{Conn: r.dialTLS("h2")}
	client := grpctest.Dial(t, r.TLSAddr, grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return http2, nil }))
	callApp(t, http1)
	if _, err := client.Call(t.Context()); err != nil {
		t.Fatal(err)
	}

	r.Apply(driver.Change{Put: []driver.Service{drivertest.GRPCService(fresh)}, ForceReload: true})
	r.Await(r.Driver.Drained(t.Context(), old.Addr), "the drain")
	old.Kill()
	var received backend.Received
	if err := json.Unmarshal(callApp(t, http1), &received); err != nil || received.Header.Get("X-Forwarded-Proto") != "https" {
		t.Errorf("the node received %+v (%v), want the scheme https", received, err)
	}
	stream := client.OpenStream(t)
	r.Apply(driver.Change{ForceReload: true})
	if name, err := client.CallFor(t.Context(), codes.NotFound); status.Code(err) != codes.NotFound || name != "new" {
		t.Errorf("a call got the trailer %q and error %v", name, err)
	}
	if name, err := stream.Finish(); err != nil || name != "new" {
		t.Errorf("a stream got the trailer %q and error %v", name, err)
	}

	_ = client.Conn.Close()
	r.awaitNoOldWorker()
	r.Stop()
	got := map[string]int{}
	for _, e := range log.All() {
		got[fmt.Sprint(e.Service, " ", e.Client, " ", e.Scheme, " ", e.Protocol, " ", e.Status)]++
	}
	if len(got) != 2 || got["app 127.0.0.1 https HTTP/1.1 200"] != 2 || got["grpc 127.0.0.1 https HTTP/2.0 200"] != 3 {
		t.Errorf("five calls have the entries %v", got)
	}
}

// A call that is open on the connection must not hide that another can follow.
func TestUnderUserTemplatesNoHTTP2CallReachesADrainedNode(t *testing.T) {
	t.Parallel()
	var log entries
	r := newTLSRig(t, &filedriver.Config{Baragon: userConfig(t), AccessLog: log.Record})
	slow, old, fresh := backend.Start(t, "slow"), backend.Start(t, "old"), backend.Start(t, "new")
	slow.SetDelay(time.Hour)
	r.Start(drivertest.Service("slow", "/slow", slow), drivertest.Service("app", "/app", old))
	conn := &lateConn{Conn: r.dialTLS("h2")}
	transport := &http.Transport{Protocols: new(http.Protocols), DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil }}
	transport.Protocols.SetUnencryptedHTTP2(true)
	get := func(path string) (string, error) {
		response, err := (&http.Client{Transport: transport}).Get(r.URL(path))
		if err != nil {
			return "", err
		}
		return response.Header.Get("X-Backend"), response.Body.Close()
	}
	go func() { _, _ = get("/slow") }() // It ends with the connection.
	testenv.Eventually(t, func() error {
		if slow.Calls() == 0 {
			return fmt.Errorf("%s has no call", slow.Name)
		}
		return nil
	})

	r.Apply(driver.Change{Put: []driver.Service{drivertest.Service("app", "/app", fresh)}, ForceReload: true})
	r.Await(r.Drained(old), "the drain")
	if name, err := get("/app"); err != nil || name != "new" {
		t.Errorf("the call was answered by %q, with error %v", name, err)
	}
	if got := log.await(t); got.Service != "app" || got.Upstream != fresh.Addr || got.Scheme != "https" {
		t.Errorf("the call has the entry %+v", got)
	}
}

func TestReloadsFailNoHTTP2Call(t *testing.T) {
	t.Parallel()
	r, a, g := newTLSRig(t, &filedriver.Config{}), backend.Start(t, "a"), grpctest.Start(t, "g")
	r.Start(drivertest.Service("app", "/app", a), drivertest.GRPCService(g))
	var answered atomic.Int64
	loads := map[string]*backend.Load{
		"a": backend.Repeat(t, 4, func(context.Context) (string, error) {
			response, err := r.post(t.Context(), "/app", []byte("order")) //nolint:bodyclose // post closes it
			if err != nil {
				return "", err
			} else if response.StatusCode != http.StatusOK {
				return "", errors.New(response.Status)
			}
			answered.Add(1)
			return response.Header.Get("X-Backend"), nil
		}),
		"g": backend.Repeat(t, 4, r.GRPCClient().Call),
	}
	reloads := 5
	if *long {
		reloads = 100
	}
	for range reloads {
		r.Apply(driver.Change{ForceReload: true, SkipCheck: true})
		for name, load := range loads {
			load.AwaitAnswer(t, name)
		}
	}
	for _, load := range loads {
		if err := load.Stop(); err != nil {
			t.Error(err)
		}
	}
	if a.Calls() != int(answered.Load()) {
		t.Errorf("%d calls reached the node %d times", answered.Load(), a.Calls())
	}
	r.awaitNoOldWorker()
}

func TestH2CUpstreamsChangeWithNoReload(t *testing.T) {
	t.Parallel()
	r, old, fresh := newTLSRig(t, &filedriver.Config{RepairInterval: filedriver.TickInterval}), grpctest.Start(t, "old"), grpctest.Start(t, "new")
	r.Start(drivertest.GRPCService(old))
	client := r.GRPCClient()
	for _, server := range []*grpctest.Server{old, fresh} {
		r.Put(drivertest.GRPCService(server))
		if name, err := client.Call(t.Context()); err != nil || name != server.Name {
			t.Errorf("the call was answered by %q, with error %v", name, err)
		}
	}
	r.awaitServers(backendName("grpc"), 1)
	r.expectReloads(0)
}

// startNode returns the address of a node that speaks HTTP/1.1 and h2c.
func startNode(t *testing.T, handler http.HandlerFunc) string {
	node := httptest.NewUnstartedServer(handler)
	node.Config.Protocols = new(http.Protocols)
	node.Config.Protocols.SetHTTP1(true)
	node.Config.Protocols.SetUnencryptedHTTP2(true)
	node.Start()
	t.Cleanup(node.Close)
	return node.Listener.Addr().String()
}

// post makes a call in HTTP/2 on a new connection. Like most clients, it sends the call again if it is told that this is safe.
func (r *rig) post(ctx context.Context, path string, body []byte) (*http.Response, error) {
	transport := &http.Transport{TLSClientConfig: certtest.Client(drivertest.Host), ForceAttemptHTTP2: true}
	// Go's client leaves a connection open if it got GOAWAY before its first call.
	ctx, closeAll := context.WithCancel(ctx)
	defer closeAll()
	transport.DialContext = func(_ context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err == nil {
			context.AfterFunc(ctx, func() { _ = conn.Close() })
		}
		return conn, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, r.TLSURL(path), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	response, err := (&http.Client{Transport: transport, Timeout: testenv.Patience}).Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return response, err
}

func TestHTTP2ClientIsNotToldToRepeatADroppedCall(t *testing.T) {
	t.Parallel()
	var drops atomic.Int64
	node := startNode(t, func(_ http.ResponseWriter, r *http.Request) {
		if _, err := io.ReadAll(r.Body); err == nil && strings.HasSuffix(r.URL.Path, "/drop") {
			drops.Add(1)
			panic(http.ErrAbortHandler)
		}
	})
	r := newTLSRig(t, &filedriver.Config{})
	r.Start(withUpstreams(drivertest.Service("http1", "/http1"), node),
		drivertest.WithOptions(withUpstreams(drivertest.Service("h2c", "/h2c"), node), lbr.BallastOptions{Protocol: lbr.H2C}))
	for _, prefix := range []string{"/http1", "/h2c"} {
		// The second drop is on a connection to the node that has had a call.
		for _, path := range []string{"/drop", "/", "/drop"} {
			response, err := r.post(t.Context(), prefix+path, []byte("order")) //nolint:bodyclose // post closes it
			if sent := drops.Swap(0); err != nil || path == "/drop" && (sent != 1 || response.StatusCode != http.StatusBadGateway) {
				t.Errorf("%s was dropped %d times, and got %+v with error %v", prefix+path, sent, response, err)
			}
		}
	}
}

func TestDroppedGRPCCallsCountAgainstTheirNodeAlone(t *testing.T) {
	t.Parallel()
	dropping := startNode(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	sound := grpctest.Start(t, "sound")
	r := newTLSRig(t, &filedriver.Config{Weights: true})
	r.Start(withUpstreams(drivertest.GRPCService(), sound.Addr, dropping))
	client, failures := r.GRPCClient(), map[string]int{}
	testenv.Eventually(t, func() error {
		_, _ = client.Call(t.Context()) // It is dropped or not, as its turn falls.
		// A stream that either side ends early is no failure.
		ctx, leave := context.WithCancel(t.Context())
		defer leave()
		for _, request := range []*testpb.StreamingOutputCallRequest{{}, {ResponseStatus: &testpb.EchoStatus{Code: int32(codes.NotFound)}}} {
			if stream, err := testpb.NewTestServiceClient(client.Conn).FullDuplexCall(ctx); err == nil && stream.Send(request) == nil {
				_, _ = stream.Recv()
			}
		}
		for _, node := range r.Adaptive().Outcomes()["grpc"].Nodes {
			failures[node.Upstream] += node.Failures
		}
		if failures[dropping] < 5 {
			return fmt.Errorf("the failures are %v", failures)
		}
		return nil
	})
	if failures[sound.Addr] > 0 {
		t.Errorf("the sound node has %d failures", failures[sound.Addr])
	}
}

func TestEachDropIsCountedOnce(t *testing.T) {
	node := netip.MustParseAddrPort("127.0.0.1:80")
	var d drops
	for i, step := range []struct{ pid, errors, unanswered, recorded, want int }{
		{pid: 1, errors: 100, unanswered: 100},
		{pid: 1, errors: 105, unanswered: 105, recorded: 1},
		{pid: 1, errors: 110, unanswered: 90, recorded: 1, want: 3},
		{pid: 1, errors: 120, unanswered: 105, recorded: 1},
		{pid: 1, errors: 121, unanswered: 110},
		{pid: 2, errors: 200, unanswered: 200},
		{pid: 2, errors: 4, unanswered: 4, want: 200},
		{pid: 2, errors: 4, unanswered: 4, want: 4},
	} {
		for range step.recorded {
			d.note(record{endpoint: node})
		}
		if got := d.read(step.pid, serverStats{node: {errors: step.errors, unanswered: step.unanswered}})[node]; got != step.want {
			t.Errorf("reading %d gives %d drops, want %d", i, got, step.want)
		}
	}
}

func TestHTTP2ClientThatLeavesEndsItsCall(t *testing.T) {
	t.Parallel()
	began, ended := make(chan struct{}, 2), make(chan struct{}, 2)
	node := startNode(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/answered" {
			_ = http.NewResponseController(w).Flush()
		}
		began <- struct{}{}
		select {
		case <-r.Context().Done():
			ended <- struct{}{}
		case <-t.Context().Done():
		}
	})
	r := newTLSRig(t, &filedriver.Config{})
	service := drivertest.WithOptions(withUpstreams(drivertest.Service("app", "/"), node), lbr.BallastOptions{Protocol: lbr.H2C})
	service.Definition.TemplateName = "streaming"
	r.Start(service)
	transport := &http.Transport{TLSClientConfig: certtest.Client(drivertest.Host), ForceAttemptHTTP2: true}
	defer transport.CloseIdleConnections()
	for _, path := range []string{"/unanswered", "/answered"} {
		ctx, leave := context.WithCancel(t.Context())
		request, _ := http.NewRequestWithContext(ctx, http.MethodPost, r.TLSURL(path), strings.NewReader("watch"))
		returned := make(chan struct{})
		go func() {
			defer close(returned)
			_, _ = transport.RoundTrip(request) //nolint:bodyclose // leaving closes it
		}()
		r.Await(began, "the call to "+path)
		if path == "/answered" {
			r.Await(returned, "the header")
		}
		leave()
		r.Await(ended, "the end of the call to "+path)
	}
}

func TestNodesGetTheOriginForm(t *testing.T) {
	t.Parallel()
	node := startNode(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Backend", fmt.Sprint(r.Proto, " ", r.Host, " ", r.RequestURI))
		fmt.Fprint(w, "{}")
	})
	// The longest path that a request may have.
	prefix := "/" + strings.Repeat("é/", 84)
	service := func(id string, protocol lbr.Protocol) driver.Service {
		return drivertest.WithOptions(withUpstreams(drivertest.Service(id, prefix+id), node), lbr.BallastOptions{StripPrefix: true, Protocol: protocol})
	}
	r := newTLSRig(t, &filedriver.Config{})
	r.Start(service("1", ""), service("2", lbr.H2C))
	for id, protocol := range map[string]string{"1": "HTTP/1.1", "2": "HTTP/2.0"} {
		path := "/" + strings.Repeat("%C3%a9%2f/", 84) + id + "%2F/x%2Fy?q"
		for _, url := range []string{r.URL(path), r.TLSURL(path)} {
			got, err := backend.Call(url, backend.Host("app.test:81"))
			if want := protocol + " app.test:81 /x%2Fy?q"; err != nil || got.From() != want {
				t.Errorf("%.30s arrived as %q with error %v, want %q", url, got.From(), err, want)
			}
		}
	}
}

func TestQuietStreamOutlastsTheClientTimeout(t *testing.T) {
	if !*long {
		t.Skip("needs -long")
	}
	t.Parallel()
	r := newTLSRig(t, &filedriver.Config{})
	service := drivertest.GRPCService(grpctest.Start(t, "a"))
	service.Definition.TemplateName = "streaming"
	r.Start(service)
	conn := &lateConn{Conn: r.dialTLS("h2")}
	late := grpctest.Dial(t, r.TLSAddr, grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return conn, nil }))
	streams := []*grpctest.Stream{late.OpenStream(t)}
	r.Apply(driver.Change{ForceReload: true})
	streams = append(streams, late.OpenStream(t), r.GRPCClient().OpenStream(t))
	time.Sleep(clientTimeout + 10*time.Second) // how long both sides are silent
	for i, stream := range streams {
		if err := stream.Echo("still here " + strconv.Itoa(i)); err != nil {
			t.Errorf("stream %d: %v", i, err)
		}
	}
}
