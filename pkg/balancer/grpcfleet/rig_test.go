package grpcfleet_test

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/internal/testenv/natstest"
	"github.com/ballast-lb/ballast/pkg/balancer/grpcfleet"
	"github.com/ballast-lb/ballast/pkg/client"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent"
	"github.com/ballast-lb/ballast/services/healthstats"
	"github.com/ballast-lb/ballast/services/ingest"
	"github.com/ballast-lb/ballast/services/worker"
)

var plaintext = grpc.WithTransportCredentials(insecure.NewCredentials())

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// rig is a whole Ballast with one service, and a subscriber to that service's reports and weights.
type rig struct {
	t       *testing.T
	broker  *natstest.Server
	conn    *nats.Conn
	service lbr.Service

	mu      sync.Mutex
	weights events.Weights
	counts  map[string]events.NodeOutcomes // summed over all reports
	held    int
}

func newRig(t *testing.T) *rig { return newRigFor(t, "orders") }

func newRigFor(t *testing.T, serviceID string) *rig {
	broker, log := natstest.Start(t), testenv.Log(t)
	r := &rig{t: t, broker: broker, conn: broker.Connect(), service: api.Service("orders"), counts: map[string]events.NodeOutcomes{}}
	r.service.ID = serviceID
	in := must(ingest.New(ingest.Config{}, broker.Connect(), log))
	decider := must(worker.New(worker.Config{}, broker.Connect(), log))
	proxy := must(agent.New(agent.Config{DataDir: t.TempDir(), ProxyAddr: "127.0.0.1:0"}, broker.Connect(), log))
	stats := must(healthstats.New(healthstats.Config{}, broker.Connect(), log))
	for _, run := range []func(context.Context) error{in.Run, decider.Run, proxy.Run, stats.Run} {
		testenv.Run(t, run)
	}
	for _, ready := range []func() error{in.Ready, decider.Ready, proxy.Joined, stats.Ready} {
		testenv.Eventually(t, ready)
	}
	must(r.conn.Subscribe(events.OutcomesSubject(serviceID), r.takeReport))
	must(r.conn.Subscribe(events.WeightsSubject(serviceID), r.takeWeights))
	return r
}

func (r *rig) takeReport(msg *nats.Msg) {
	var report events.Outcomes
	must(0, events.Decode(msg.Data, &report))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held += report.Held
	for _, n := range report.Nodes {
		sum := r.counts[n.Upstream]
		r.counts[n.Upstream] = events.NodeOutcomes{
			Successes: sum.Successes + n.Successes, Failures: sum.Failures + n.Failures, Timeouts: sum.Timeouts + n.Timeouts,
			Ignored: sum.Ignored + n.Ignored, Stalled: sum.Stalled + n.Stalled, LatencyMS: max(sum.LatencyMS, n.LatencyMS),
		}
	}
}

func (r *rig) takeWeights(msg *nats.Msg) {
	var weights events.Weights
	must(0, events.Decode(msg.Data, &weights))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.weights = weights
}

func (r *rig) request(add, remove []lbr.Upstream) lbr.Response {
	response, _ := client.New(r.conn).Apply(r.t.Context(), lbr.Request{ID: rand.Text(), Service: r.service, AddUpstreams: add, RemoveUpstreams: remove})
	return response
}

func (r *rig) apply(add, remove []lbr.Upstream) {
	r.t.Helper()
	api.Check(r.t, r.request(add, remove), lbr.Success)
}

func (r *rig) add(addresses ...string)    { r.apply(api.Upstreams(addresses...), nil) }
func (r *rig) remove(addresses ...string) { r.apply(nil, api.Upstreams(addresses...)) }

// serve starts a server and adds it to the service.
func (r *rig) serve(name string, options ...grpc.ServerOption) *grpctest.Server {
	server := grpctest.StartAt(r.t, name, testenv.FreeAddr(r.t), options...)
	r.add(server.Addr)
	return server
}

// dial returns a client once health-stats has published some node.
func (r *rig) dial(options ...grpc.DialOption) *grpctest.Client {
	r.awaitWeights(func(w events.Weights) bool { return len(w.Nodes) > 0 })
	return r.dialNow(options...)
}

func (r *rig) dialNow(options ...grpc.DialOption) *grpctest.Client {
	target := "ballast:///" + url.PathEscape(r.service.ID)
	return grpctest.Over(r.t, must(grpcfleet.NewClient(r.conn, target, append([]grpc.DialOption{plaintext}, options...)...)))
}

func (r *rig) latestWeights() events.Weights {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.weights
}

func (r *rig) awaitWeights(ok func(events.Weights) bool) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		if weights := r.latestWeights(); !ok(weights) {
			return fmt.Errorf("the weights are %+v", weights)
		}
		return nil
	})
}

// awaitShed waits until health-stats has taken nearly all calls from a node.
func (r *rig) awaitShed(address string) {
	r.t.Helper()
	r.awaitWeights(func(w events.Weights) bool { n := nodeIn(w, address); return n.State != "" && n.Weight < 0.02 })
}

func (r *rig) awaitBack(address string) {
	r.t.Helper()
	r.awaitWeights(func(w events.Weights) bool { return nodeIn(w, address).Weight*float64(len(w.Nodes)) > 0.9 })
}

func nodeIn(weights events.Weights, address string) events.NodeWeight {
	for _, n := range weights.Nodes {
		if n.Upstream == address {
			return n
		}
	}
	return events.NodeWeight{}
}

// awaitCounts returns what has been reported of a node, once that passes the check.
func (r *rig) awaitCounts(address string, ok func(events.NodeOutcomes) bool) (sum events.NodeOutcomes) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if sum = r.counts[address]; !ok(sum) {
			return fmt.Errorf("reported of %s: %+v", address, sum)
		}
		return nil
	})
	return sum
}

// awaitAnswer calls until the named server answers.
func awaitAnswer(t *testing.T, c *grpctest.Client, name string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		got, err := c.Call(t.Context())
		if err == nil && got != name {
			return fmt.Errorf("%s answered, want %s", got, name)
		}
		return err
	})
}

// awaitError calls until the error has the given text.
func awaitError(t *testing.T, c *grpctest.Client, text string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if _, err := c.Call(t.Context()); !strings.Contains(fmt.Sprint(err), text) {
			return fmt.Errorf("want %q in the error: %w", text, err)
		}
		return nil
	})
}

// spread makes calls that must succeed, and counts them by server.
func spread(t *testing.T, c *grpctest.Client, calls int) map[string]int {
	t.Helper()
	answered := map[string]int{}
	for range calls {
		name, err := c.Call(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		answered[name]++
	}
	return answered
}
