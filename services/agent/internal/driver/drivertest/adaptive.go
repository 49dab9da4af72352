package drivertest

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// RunAdaptive runs the cases that a [driver.Adaptive] passes as well. The factory must turn weights on.
func RunAdaptive(t *testing.T, factory Factory) {
	runCases(t, factory, []testCase{
		{"SickNodeLosesAndRegainsItsShare", testSickNode},
		{"EachTryIsCounted", testEachTryIsCounted},
		{"StaleWeightsExpire", testStaleWeightsExpire},
	})
}

// Adaptive returns the driver, which must be a [driver.Adaptive].
func (p *Proxy) Adaptive() driver.Adaptive {
	p.t.Helper()
	adaptive, ok := p.Driver.(driver.Adaptive)
	if !ok {
		p.t.Fatalf("%T is not adaptive", p.Driver)
	}
	return adaptive
}

// Publish gives the driver a service's weights, again and again as health-stats does, until stop is called or the test ends.
func (p *Proxy) Publish(serviceID string, byAddress map[string]float64) (stop func()) {
	var weights events.Weights
	for address, weight := range byAddress {
		weights.Nodes = append(weights.Nodes, events.NodeWeight{Upstream: address, Weight: weight})
	}
	adaptive := p.Adaptive()
	return everyPeriod(p.t, func() { adaptive.Follow(serviceID, weights, 0) })
}

// Judge does the work of health-stats for these services until the test ends, if the driver reports outcomes.
func (p *Proxy) Judge(services ...driver.Service) {
	if !p.Driver.Capabilities().ReportsOutcomes {
		return
	}
	pools := map[string]*aggregate.Service{}
	for _, service := range services {
		pool := aggregate.New(time.Now(), health.Adaptive)
		pool.SetNodes(health.NodesAt(lists.Map(service.Upstreams, func(u lbr.Upstream) string { return u.Address })...))
		pools[service.Definition.ID] = pool
	}
	adaptive, follows, reports := p.Adaptive(), p.Driver.Capabilities().FollowsWeights, 0
	everyPeriod(p.t, func() {
		now, outcomes := time.Now(), adaptive.Outcomes()
		reports++
		for id, pool := range pools {
			if summary, ok := outcomes[id]; ok {
				if err := pool.AddSummary(now, aggregate.Origin{Client: "agent", ID: strconv.Itoa(reports), Time: now}, summary); err != nil {
					p.t.Errorf("the aggregator passed over %+v: %v", summary, err)
				}
			}
			if pool.Tick(now); follows {
				adaptive.Follow(id, pool.Weights(), 0)
			}
		}
	})
}

func everyPeriod(t *testing.T, task func()) (stop func()) {
	return testenv.Run(t, func(ctx context.Context) error {
		for {
			task()
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(health.Period):
			}
		}
	})
}

// threeNodes is a service of three nodes under steady load. The first can fall sick.
type threeNodes struct {
	service   driver.Service
	addresses []string
	sick      atomic.Bool
	// calls counts the calls to all nodes, and firstCalls those to the first.
	calls, firstCalls atomic.Int64
}

func startThreeNodes(t *testing.T, p *Proxy) *threeNodes {
	tr, service := &threeNodes{}, Service("app", "/app")
	for i := range 3 {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			// Without some work, a busy machine's pauses would make one node look many times slower.
			time.Sleep(25 * time.Millisecond)
			tr.calls.Add(1)
			if i != 0 {
				return
			}
			tr.firstCalls.Add(1)
			if tr.sick.Load() {
				w.WriteHeader(http.StatusInternalServerError)
			}
		}))
		t.Cleanup(server.Close)
		tr.addresses = append(tr.addresses, server.Listener.Addr().String())
		service.Upstreams = append(service.Upstreams, Upstream(tr.addresses[i]))
	}
	tr.service = service
	p.Start(service)
	backend.StartLoad(t, p.URL("/app"), 10)
	return tr
}

// awaitShare waits until the first node's share of a run of calls lies within bounds.
func (tr *threeNodes) awaitShare(t *testing.T, least, most float64) {
	t.Helper()
	const run = 150
	share, calls, firstCalls := -1.0, tr.calls.Load(), tr.firstCalls.Load()
	testenv.Eventually(t, func() error {
		if all, first := tr.calls.Load(), tr.firstCalls.Load(); all-calls >= run {
			share = float64(first-firstCalls) / float64(all-calls)
			calls, firstCalls = all, first
		}
		if share < least || share > most {
			return fmt.Errorf("the first node gets %.2f of the calls, want %.2f to %.2f", share, least, most)
		}
		return nil
	})
}

func (tr *threeNodes) awaitFairShare(t *testing.T) { t.Helper(); tr.awaitShare(t, 0.25, 0.42) }
func (tr *threeNodes) awaitLostShare(t *testing.T) { t.Helper(); tr.awaitShare(t, 0, 0.08) }

func testSickNode(t *testing.T, p *Proxy) {
	tr := startThreeNodes(t, p)
	p.Judge(tr.service)

	tr.awaitFairShare(t)
	tr.sick.Store(true)
	tr.awaitLostShare(t)
	tr.sick.Store(false)
	tr.awaitFairShare(t)
}

func testStaleWeightsExpire(t *testing.T, p *Proxy) {
	tr := startThreeNodes(t, p)
	tr.awaitFairShare(t)
	stop := p.Publish("app", map[string]float64{tr.addresses[0]: 0, tr.addresses[1]: 0.5, tr.addresses[2]: 0.5})
	// The node is sound, and the builtin proxy follows each good answer with another probe. Beside ten clients, that is about a tenth.
	tr.awaitShare(t, 0, 0.16)
	stop()
	tr.awaitFairShare(t)
}

func testEachTryIsCounted(t *testing.T, p *Proxy) {
	const calls = 30
	live, dead := backend.Start(t, "live"), testenv.FreeAddr(t)
	service := Service("app", "/app", live)
	service.Upstreams = append(service.Upstreams, Upstream(dead))
	p.Start(service, Service("idle", "/idle", live))
	for range calls {
		if got := p.Call("/app").From(); got != "live" {
			t.Fatalf("%s answered, want the call to move on to the live node", got)
		}
	}

	offered, successes, failures := 0, map[string]int{}, map[string]int{}
	testenv.Eventually(t, func() error {
		for id, summary := range p.Adaptive().Outcomes() {
			if id != "app" {
				t.Errorf("the service %q got no call, but has the outcomes %+v", id, summary)
			}
			offered += summary.Offered
			for _, node := range summary.Nodes {
				successes[node.Upstream] += node.Successes
				failures[node.Upstream] += node.Failures
			}
		}
		if offered != calls || successes[live.Addr] != calls || failures[dead] == 0 || successes[dead]+failures[live.Addr] > 0 {
			return fmt.Errorf("of %d calls, %d were offered, with successes %v and failures %v; %s is dead", calls, offered, successes, failures, dead)
		}
		return nil
	})
}
