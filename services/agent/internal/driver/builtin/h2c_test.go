package builtin_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc/codes"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/builtin"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
)

func overH2C(addresses ...string) driver.Service {
	service := drivertest.WithOptions(drivertest.Service("app", "/"), lbr.BallastOptions{Protocol: lbr.H2C})
	for _, address := range addresses {
		service.Upstreams = append(service.Upstreams, drivertest.Upstream(address))
	}
	return service
}

// startH2C runs a server that takes so many calls at once on a connection, and returns its count of open connections.
func startH2C(t *testing.T, streams int, handler http.HandlerFunc) (addr string, open *atomic.Int64) {
	open = new(atomic.Int64)
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols, server.Config.HTTP2 = new(http.Protocols), &http.HTTP2Config{MaxConcurrentStreams: streams}
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		open.Add(map[http.ConnState]int64{http.StateNew: 1, http.StateClosed: -1}[state])
	}
	server.Start()
	t.Cleanup(server.Close)
	return server.Listener.Addr().String(), open
}

func TestABurstGetsAsManyH2CConnectionsAsItNeeds(t *testing.T) {
	t.Parallel()
	const calls, streams = 20, 4
	var arrived, answered sync.WaitGroup
	arrived.Add(calls)
	addr, open := startH2C(t, streams, func(http.ResponseWriter, *http.Request) {
		arrived.Done()
		arrived.Wait()
	})
	p := start(t, overH2C(addr))
	for range calls {
		answered.Go(func() {
			if answer, err := backend.Call(p.URL("/"), backend.Post("order")); err != nil || answer.Status != http.StatusOK {
				t.Errorf("got %d, error %v", answer.Status, err)
			}
		})
	}
	answered.Wait()
	if got := open.Load(); got >= calls {
		t.Errorf("%d calls took %d connections that each have room for %d", calls, got, streams)
	}
	testenv.Eventually(t, func() error {
		if got := open.Load(); got > 0 {
			return fmt.Errorf("%d idle connections are open", got)
		}
		return nil
	})
}

func TestAnH2CCallIsNotSentTwice(t *testing.T) {
	t.Parallel()
	var calls atomic.Int64
	addr, _ := startH2C(t, 0, func(http.ResponseWriter, *http.Request) {
		calls.Add(1)
		panic(http.ErrAbortHandler)
	})
	if got := start(t, overH2C(addr)).Call("/").Status; got != http.StatusBadGateway || calls.Load() != 1 {
		t.Errorf("got %d after %d tries", got, calls.Load())
	}
}

// rawHTTP2 is one end of an HTTP/2 connection, for frames that Go's own client and server do not send.
type rawHTTP2 struct{ *http2.Framer }

func newRawHTTP2(conn net.Conn) rawHTTP2 {
	framer := http2.NewFramer(conn, conn)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	_ = framer.WriteSettings() // The next read fails too.
	return rawHTTP2{framer}
}

// await returns the next frame of this type, or nil if the connection ends first.
func (r rawHTTP2) await(want http2.FrameType) http2.Frame {
	for {
		if frame, err := r.ReadFrame(); err != nil || frame.Header().Type == want {
			return frame
		}
	}
}

// startRawNode runs a node that takes one connection, and acts once the first call's body has begun.
func startRawNode(t *testing.T, act func(rawHTTP2)) (addr string, acted *atomic.Bool) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	acted = new(atomic.Bool)
	go func() {
		conn, err := listener.Accept()
		if _ = listener.Close(); err != nil {
			return
		}
		defer conn.Close()
		_, _ = io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
		if raw := newRawHTTP2(conn); raw.await(http2.FrameData) != nil {
			acted.Store(true)
			act(raw)
			_, _ = io.Copy(io.Discard, conn)
		}
	}()
	return listener.Addr().String(), acted
}

func TestACallThatCrossesGoAwayIsNotLost(t *testing.T) {
	t.Parallel()
	for name, call := range map[string]func(*testing.T, *grpctest.Client) (string, error){
		"unary": func(t *testing.T, c *grpctest.Client) (string, error) {
			return c.Echo(t.Context(), make([]byte, 20_000))
		},
		"stream": func(t *testing.T, c *grpctest.Client) (string, error) { return c.OpenStream(t).Finish() },
	} {
		t.Run(name, func(t *testing.T) {
			stopping, refused := startRawNode(t, func(raw rawHTTP2) { _ = raw.WriteGoAway(0, http2.ErrCodeNo, nil) })
			client := grpctest.Dial(t, start(t, overH2C(stopping, grpctest.Start(t, "a").Addr)).Addr)
			for !refused.Load() {
				if name, err := call(t, client); err != nil || name != "a" {
					t.Fatalf("answered by %q, with error %v", name, err)
				}
			}
		})
	}
}

func TestACallThatWasTakenBeforeGoAwayIsNotSentAgain(t *testing.T) {
	t.Parallel()
	stopping, took := startRawNode(t, func(raw rawHTTP2) {
		_ = raw.WriteGoAway(1, http2.ErrCodeNo, nil)
		_ = raw.WriteRSTStream(1, http2.ErrCodeRefusedStream)
	})
	client := grpctest.Dial(t, start(t, overH2C(stopping, grpctest.Start(t, "a").Addr)).Addr)
	for !took.Load() {
		if _, err := client.Call(t.Context()); took.Load() != (status.Code(err) == codes.Unavailable) {
			t.Fatalf("the call ended with %v", err)
		}
	}
}

func TestStreamsOfAKilledNodeEndThoughTheirClientsAreSilent(t *testing.T) {
	t.Parallel()
	server := grpctest.Start(t, "a")
	p := start(t, drivertest.GRPCService(server))
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	stub := testpb.NewTestServiceClient(grpctest.Dial(t, p.Addr).Conn)
	unanswered, err1 := stub.FullDuplexCall(ctx)
	answered, err2 := stub.FullDuplexCall(ctx)
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	_ = answered.Send(&testpb.StreamingOutputCallRequest{}) // If sending fails, the cause is in the answer.
	if _, err := answered.Recv(); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, func() error {
		if server.Calls() < 2 {
			return errors.New("a stream has not arrived")
		}
		return nil
	})
	server.Kill()
	for i, stream := range []testpb.TestService_FullDuplexCallClient{unanswered, answered} {
		if _, err := stream.Recv(); status.Code(err) != codes.Unavailable {
			t.Errorf("stream %d ended with %v", i, err)
		}
	}
	p.AwaitOutcomes("grpc", 0, 2)
}

func TestADeadlineThatTheNodeSeesFirstIsNotItsFailure(t *testing.T) {
	t.Parallel()
	for timeout, want := range map[string]string{"1n": "4", "1H": "1"} {
		node, _ := startRawNode(t, func(raw rawHTTP2) { _ = raw.WriteRSTStream(1, http2.ErrCodeCancel) })
		p := start(t, overH2C(node))
		request, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, p.URL("/"), strings.NewReader("message"))
		request.Header = http.Header{"Content-Type": {"application/grpc"}, "Grpc-Timeout": {timeout}}
		response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(request)
		if err != nil {
			t.Fatal(err)
		}
		if _ = response.Body.Close(); response.Header.Get("Grpc-Status") != want {
			t.Errorf("with the timeout %s, got %s and %v", timeout, response.Status, response.Header)
		}
		if got := p.Adaptive().Outcomes()["app"].Nodes; len(got) != 1 || got[0].Failures > 0 {
			t.Errorf("with the timeout %s, the outcomes are %+v", timeout, got)
		}
	}
}

func TestAnHTTP2CallCannotAlterTheRequestLine(t *testing.T) {
	t.Parallel()
	p := start(t, drivertest.Service("app", "/app", backend.Start(t, "a")))
	for call, want := range map[[3]string]string{
		{"GET", "/app", "a.test"}:            "200",
		{"GET /admin", "/app", "a.test"}:     "400",
		{"GET", "/app HTTP/1.1 x", "a.test"}: "400",
		{"GET", "/app", "a.test/x y"}:        "400",
	} {
		conn, err := net.Dial("tcp", p.Addr)
		if err != nil {
			t.Fatal(err)
		}
		var block bytes.Buffer
		for name, value := range map[string]string{":scheme": "http", ":method": call[0], ":path": call[1], ":authority": call[2]} {
			_ = hpack.NewEncoder(&block).WriteField(hpack.HeaderField{Name: name, Value: value})
		}
		_, _ = io.WriteString(conn, http2.ClientPreface)
		raw := newRawHTTP2(conn)
		_ = raw.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true})
		if answer, ok := raw.await(http2.FrameHeaders).(*http2.MetaHeadersFrame); !ok || answer.PseudoValue("status") != want {
			t.Errorf("%q got %+v, want %s", call, answer, want)
		}
		_ = conn.Close()
	}
	if node := p.Adaptive().Outcomes()["app"]; node.Offered != 1 {
		t.Errorf("%v calls were passed on", node.Offered)
	}
}

func TestGRPCToAServiceWithoutH2CIsNamed(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	p := drivertest.NewProxy(t, func(_ *testing.T, addr, _ string) driver.Driver {
		return builtin.New(builtin.Config{Addr: addr}, slog.New(slog.NewTextHandler(&log, nil)))
	})
	p.Start(drivertest.WithOptions(overH2C(grpctest.Start(t, "a").Addr), lbr.BallastOptions{}))
	_, err := grpctest.Dial(t, p.Addr).Call(t.Context())
	if p.Stop(); status.Code(err) != codes.Unavailable || !strings.Contains(log.String(), "--protocol h2c") {
		t.Errorf("the call ended with %v, and the log is:\n%s", err, &log)
	}
}

func TestABusyH2CNodeHasTheWholeConnectTimeout(t *testing.T) {
	t.Parallel()
	node := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "{}") }))
	node.Config.Protocols = new(http.Protocols)
	node.Config.Protocols.SetUnencryptedHTTP2(true)
	// This is longer than a connection may idle.
	node.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			time.Sleep(1200 * time.Millisecond)
		}
	}
	node.Start()
	t.Cleanup(node.Close)
	addr := node.Listener.Addr().String()
	for timeout, want := range map[string]int{"1m": http.StatusOK, "50ms": http.StatusGatewayTimeout} {
		service := overH2C(addr)
		service.Definition.Options["nginxProxyConnectTimeout"] = timeout
		if got := start(t, service).Call("/").Status; got != want {
			t.Errorf("with a connect timeout of %s, got %d, want %d", timeout, got, want)
		}
	}
}

func TestAnUpstreamWithoutH2CIsNamedAndPassedOver(t *testing.T) {
	t.Parallel()
	http1 := httptest.NewServer(http.NotFoundHandler())
	defer http1.Close()
	var log bytes.Buffer
	p := drivertest.NewProxy(t, func(_ *testing.T, addr, _ string) driver.Driver {
		return builtin.New(builtin.Config{Addr: addr}, slog.New(slog.NewTextHandler(&log, nil)))
	})
	p.Start(overH2C(http1.Listener.Addr().String(), backend.Start(t, "a").Addr))
	p.Expect("/", "a")
	p.Stop()
	if !strings.Contains(log.String(), "does not speak HTTP/2") {
		t.Errorf("the log does not give the cause:\n%s", &log)
	}
}

func TestAWebSocketReachesAnH2CService(t *testing.T) {
	t.Parallel()
	p := start(t, overH2C(backend.Start(t, "a").Addr))
	if err := backend.DialSocket(t, p.URL("/")).Echo("hello"); err != nil {
		t.Error(err)
	}
}

func TestAStreamIsJudgedByItsStatusHoweverLongItLasts(t *testing.T) {
	t.Parallel()
	p := start(t, drivertest.GRPCService(grpctest.Start(t, "a")))
	stream := grpctest.Dial(t, p.Addr).OpenStream(t)
	time.Sleep(250 * time.Millisecond) // The stream must last longer than an upload that is still timed.
	if _, err := stream.FinishWith(codes.Internal); status.Code(err) != codes.Internal {
		t.Fatal(err)
	}
	p.AwaitOutcomes("grpc", 0, 1)
}

func TestAGRPCNodeThatHangsIsShed(t *testing.T) {
	t.Parallel()
	hanging := grpctest.Start(t, "hanging")
	hanging.SetDelay(time.Hour)
	hanging.SendHeaderFirst()
	p := start(t, drivertest.GRPCService(hanging, grpctest.Start(t, "a"), grpctest.Start(t, "b")))
	client, inARow := grpctest.Dial(t, p.Addr), 0
	testenv.Eventually(t, func() error {
		for ; inARow < 30; inARow++ {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			_, err := client.Call(ctx)
			if cancel(); err != nil {
				inARow = 0
				return err
			}
		}
		return nil
	})
}
