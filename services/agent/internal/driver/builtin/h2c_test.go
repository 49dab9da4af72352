package builtin_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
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
	p.ExpectPending(nil, "nothing")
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
