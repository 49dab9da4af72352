package grpcfleet_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/balancer/grpcfleet"
)

// serviceConfig gives all methods these fields of a method config.
func serviceConfig(fields string) grpc.DialOption {
	return grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"ballast": {}}], "methodConfig": [{"name": [{}], ` + fields + `}]}`)
}

func awaitState(t *testing.T, conn *grpc.ClientConn, want connectivity.State) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := conn.GetState(); got != want {
			return fmt.Errorf("the client is %v, want %v", got, want)
		}
		return nil
	})
}

func TestNewClientRefusesWhatCannotWork(t *testing.T) {
	t.Parallel()
	conn := natstest.Start(t).Connect()
	check := func(text, target string, options ...grpc.DialOption) {
		t.Helper()
		if _, err := grpcfleet.NewClient(conn, target, options...); !strings.Contains(fmt.Sprint(err), text) {
			t.Errorf("%.40s gave %v, want %q in it", target, err, text)
		}
	}
	for _, target := range []string{"orders", "dns:///orders", "ballast://orders", "ballast:///", "ballast:///a#b", "ballast:///a?b", "ballast:///a?", "ballast:///5%"} {
		check("want ballast:///SERVICE", target, plaintext)
	}
	check("1 to 512 bytes", "ballast:///"+strings.Repeat("a", 513), plaintext)
	check("unknown policy", "ballast:///a?policy=best", plaintext)
	check("domain", "ballast://a.b/a", plaintext)
	check("no transport security", "ballast:///a")
	check(`must include "loadBalancingConfig"`, "ballast:///a", plaintext, grpc.WithDefaultServiceConfig(`{"methodConfig": []}`))
	if left := conn.NumSubscriptions(); left != 0 {
		t.Errorf("%d subscriptions are left", left)
	}
}

func TestErrorsNameTheirCauseAndWaitForReadyOutlastsThem(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	c := r.dialNow()
	answered := make(chan error, 1)
	patient := r.dialNow(grpc.WithDefaultCallOptions(grpc.WaitForReady(true)))
	go func() {
		_, err := patient.Call(t.Context())
		answered <- err
	}()

	short, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	if _, err := c.Call(short); !strings.Contains(fmt.Sprint(err), `no nodes for "orders", as the service is unknown`) {
		t.Errorf("with a short deadline, got %v", err)
	}
	awaitError(t, c, `Unavailable desc = fleet: no nodes for "orders", as the service is unknown`)
	address := testenv.FreeAddr(t)
	r.add(address)
	awaitError(t, c, `no node of "orders" can be reached; the last to fail was `+address)
	r.remove(address)
	awaitError(t, c, `"orders" was deleted or has no upstream in service`)
	r.add(address)
	awaitError(t, c, "connection refused")

	grpctest.StartAt(t, "a", address)
	if err := <-answered; err != nil {
		t.Errorf("the call that waited for ready got %v", err)
	}
	awaitAnswer(t, c, "a")
}

func TestAClientKeepsItsNodesWithoutNATSEvenIfIdle(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.serve("a")
	c := r.dial(grpc.WithIdleTimeout(100 * time.Millisecond))
	awaitAnswer(t, c, "a")
	r.broker.Stop()
	awaitState(t, c.Conn, connectivity.Idle)
	spread(t, c, 1)

	late := r.dialNow()
	awaitError(t, late, "NATS is not connected")
	r.broker.Restart()
	awaitAnswer(t, late, "a")
}

func TestRetriesAndInterceptorsGoOnWorking(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var attempts, intercepted atomic.Int32
	node := r.serve("a", grpc.UnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
		if attempts.Add(1) < 3 {
			return nil, status.Error(codes.Unavailable, "not yet")
		}
		return handle(ctx, request)
	}))
	spread(t, r.dial(
		serviceConfig(`"retryPolicy": {"maxAttempts": 3, "initialBackoff": "0.001s", "maxBackoff": "0.001s", "backoffMultiplier": 1, "retryableStatusCodes": ["UNAVAILABLE"]}`),
		grpc.WithUnaryInterceptor(func(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
			intercepted.Add(1)
			return invoke(ctx, method, request, reply, conn, options...)
		}),
	), 1)
	if got := r.awaitCounts(node.Addr, func(n events.NodeOutcomes) bool { return n.Successes == 1 }); got.Failures != 2 || intercepted.Load() != 1 {
		t.Errorf("reported %+v of %d calls, want 2 failures of one", got, intercepted.Load())
	}
}

func TestTheServiceIDIsTheAuthority(t *testing.T) {
	t.Parallel()
	r := newRigFor(t, "orders.shop")
	pair := certtest.Issue("orders.shop", "other.example")
	var authority atomic.Pointer[string]
	r.serve("a", grpc.Creds(credentials.NewServerTLSFromCert(new(must(tls.X509KeyPair(pair.Cert, pair.Key))))),
		grpc.UnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			authority.Store(&metadata.ValueFromIncomingContext(ctx, ":authority")[0])
			return handle(ctx, request)
		}))
	secure := grpc.WithTransportCredentials(credentials.NewTLS(certtest.Client("")))
	for want, c := range map[string]*grpctest.Client{"orders.shop": r.dial(secure), "other.example": r.dial(secure, grpc.WithAuthority("other.example"))} {
		awaitAnswer(t, c, "a")
		if got := *authority.Load(); got != want {
			t.Errorf("the authority is %q, want %q", got, want)
		}
	}
	awaitError(t, r.dial(secure, grpc.WithAuthority("stranger.example")), "certificate is valid for")
}

func TestAnyServiceIDCanBeCalled(t *testing.T) {
	t.Parallel()
	r := newRigFor(t, "shop.*>?#%:@é")
	r.serve("a")
	spread(t, r.dial(), 1)
}

// It is not parallel, so that the goroutines of other tests are at rest.
func TestIdleModeAndCloseLeaveNothingBehind(t *testing.T) {
	natsURL, stop := startOrders()
	defer stop()
	conn := must(nats.Connect(natsURL))
	defer conn.Close()
	// The broker starts goroutines of its own as it is used.
	leaks := []goleak.Option{goleak.IgnoreCurrent(), goleak.IgnoreAnyFunction("github.com/nats-io/nats-server/v2/server.(*Server).startGoRoutine.func1")}

	var clients []*grpc.ClientConn
	for range 10 {
		clients = append(clients, must(grpcfleet.NewClient(conn, "ballast:///orders?policy=round-robin", plaintext, grpc.WithIdleTimeout(50*time.Millisecond))))
	}
	for range 2 {
		for _, client := range clients {
			awaitState(t, client, connectivity.Idle)
			awaitError(t, grpctest.Over(t, client), "Unimplemented")
		}
	}
	for _, client := range clients {
		must(0, client.Close())
	}
	testenv.Eventually(t, func() error { return goleak.Find(leaks...) })
	if left := conn.NumSubscriptions(); left != 0 {
		t.Errorf("%d subscriptions are left", left)
	}
}
