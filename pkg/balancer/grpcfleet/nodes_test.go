package grpcfleet_test

import (
	"context"
	"fmt"
	"maps"
	"net"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// dialer counts the connections that a client asks for.
type dialer struct {
	// only, if set, is where all of them go.
	only string

	mu    sync.Mutex
	dials map[string]int
}

func (d *dialer) option() grpc.DialOption {
	d.dials = map[string]int{}
	return grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
		d.mu.Lock()
		d.dials[address]++
		d.mu.Unlock()
		if d.only != "" {
			address = d.only
		}
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	})
}

func (d *dialer) counts() map[string]int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return maps.Clone(d.dials)
}

func TestARollingReplacementFailsNoCall(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	servers := []*grpctest.Server{r.serve("old-0"), r.serve("old-1")}
	var d dialer
	load := backend.Repeat(t, 4, r.dial(d.option()).Call)
	for i, old := range servers {
		load.AwaitAnswer(t, old.Name)
		next := grpctest.Start(t, fmt.Sprint("new-", i))
		r.apply(api.Upstreams(next.Addr), api.Upstreams(old.Addr))
		old.Stop()
		load.AwaitAnswer(t, next.Name)
		servers[i] = next
	}
	last := grpctest.Start(t, "last")
	r.apply(api.Upstreams(last.Addr), api.Upstreams(servers[0].Addr, servers[1].Addr))
	load.AwaitAnswer(t, "last")
	if err := load.Stop(); err != nil {
		t.Error(err)
	}
	if dials := d.counts(); dials[servers[0].Addr] != 1 {
		t.Errorf("dialled %v, want a node that stayed to keep its connection", dials)
	}
}

func TestARemovedNodeGetsNoCallAndItsStreamsFinish(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	old := r.serve("old")
	c := r.dial()
	stream := c.OpenStream(t)
	next := grpctest.Start(t, "new")
	r.apply(api.Upstreams(next.Addr), api.Upstreams(old.Addr))
	awaitAnswer(t, c, "new")
	// The client closes the connection a second after the removal.
	for end := time.Now().Add(1500 * time.Millisecond); time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
		if got := spread(t, c, 1); got["new"] != 1 {
			t.Fatalf("answered by %v", got)
		}
		if err := stream.Echo("more"); err != nil {
			t.Fatal(err)
		}
	}
	if name, err := stream.Finish(); name != "old" || err != nil {
		t.Errorf("the stream ended at %q with %v", name, err)
	}
}

func TestAServerThatRenewsConnectionsIsNotFailing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	node := r.serve("a", grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionAge: 50 * time.Millisecond}))
	var d dialer
	load := backend.Repeat(t, 4, r.dial(d.option()).Call)
	got := r.awaitCounts(node.Addr, func(n events.NodeOutcomes) bool { return n.Successes > 0 && d.counts()[node.Addr] > 20 })
	if err := load.Stop(); err != nil || got.Failures+got.Timeouts > 0 {
		t.Errorf("reported %+v, and the calls gave %v", got, err)
	}
}

func TestStaticWeightsAreFollowed(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	heavy, light, drained := grpctest.Start(t, "heavy"), grpctest.Start(t, "light"), grpctest.Start(t, "drained")
	r.apply([]lbr.Upstream{{Address: heavy.Addr, Weight: lbr.NewWeight(400)}, {Address: light.Addr}, {Address: drained.Addr, Drained: true}}, nil)
	c := r.dial()
	testenv.Eventually(t, func() error {
		if got := spread(t, c, 100); got["light"] < 17 || got["light"] > 23 {
			return fmt.Errorf("answered by %v, want 80 and 20", got)
		}
		return nil
	})
	if drained.Calls() > 0 {
		t.Error("the drained node was called")
	}
}

func TestARolloutIsJudgedByTheClientsCalls(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	old, bad := r.serve("old"), grpctest.Start(t, "bad")
	bad.SetCode(codes.Internal)
	backend.Repeat(t, 2, r.dial().Call)
	r.service.Options = lbr.Options{}.WithBallast(lbr.BallastOptions{Rollout: &lbr.Rollout{Steps: []int{50}, StepTime: lbr.Duration(time.Hour)}})
	api.Check(t, r.request(api.Upstreams(bad.Addr), api.Upstreams(old.Addr)), lbr.Failed)
	if bad.Calls() == 0 {
		t.Error("the new node got no call")
	}
}

func TestUnreachableNodesCostNoCallAndAreReported(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.serve("up")
	down := []string{testenv.FreeAddr(t), testenv.FreeAddr(t), testenv.FreeAddr(t), backend.StartSilent(t).Addr().String()}
	r.add(down...)
	load := backend.Repeat(t, 2, r.dial().Call)
	for _, address := range down {
		r.awaitCounts(address, func(n events.NodeOutcomes) bool { return n.Failures > 0 })
	}
	grpctest.StartAt(t, "back", down[0])
	load.AwaitAnswer(t, "back")
	if err := load.Stop(); err != nil {
		t.Error(err)
	}
}

func TestGRPCHealthChecksAreObeyed(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.serve("a")
	b := r.serve("b")
	b.Health.SetServingStatus("", healthpb.HealthCheckResponse_NOT_SERVING)
	config := `{"loadBalancingConfig": [{"ballast": {}}], "healthCheckConfig": {"serviceName": ""}}`
	load := backend.Repeat(t, 1, r.dial(grpc.WithDefaultServiceConfig(config)).Call)
	r.awaitCounts(b.Addr, func(n events.NodeOutcomes) bool { return n.Failures > 0 })
	if b.Calls() > 0 {
		t.Error("a node that is not serving was called")
	}
	b.Health.Resume()
	load.AwaitAnswer(t, "b")
}

func TestALargeServiceIsConnectedAsItIsCalled(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	addresses := make([]string, 1000)
	for i := range addresses {
		addresses[i] = fmt.Sprintf("127.0.%d.%d:1", 1+i/250, 1+i%250)
	}
	r.add(addresses...)
	d := dialer{only: grpctest.Start(t, "all").Addr}
	const calls, ahead = 40, 16
	spread(t, r.dial(d.option()), calls)
	testenv.Eventually(t, func() error {
		if got := len(d.counts()); got < calls/2 || got > 2*(calls+ahead) {
			return fmt.Errorf("%d calls had %d nodes dialled", calls, got)
		}
		return nil
	})
}
