package builtin_test

import (
	"fmt"
	"log/slog"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/builtin"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
)

func TestAdaptiveSuite(t *testing.T) { drivertest.RunAdaptive(t, newDriver) }

// essayLimit is how many calls the essay's policy allows a node at first.
const essayLimit = 20

func startEssay(t *testing.T, services ...driver.Service) *drivertest.Proxy {
	t.Helper()
	p := drivertest.NewProxy(t, func(_ *testing.T, addr, _ string) driver.Driver {
		return builtin.New(builtin.Config{Addr: addr, Policy: balancer.Essay}, slog.New(slog.DiscardHandler))
	})
	p.Start(services...)
	return p
}

// awaitOutcomes waits until the summaries of the service "app" add up to this for its one node.
func awaitOutcomes(t *testing.T, p *drivertest.Proxy, want events.NodeOutcomes) {
	t.Helper()
	var got events.NodeOutcomes
	testenv.Eventually(t, func() error {
		for _, node := range p.Adaptive().Outcomes()["app"].Nodes {
			got.Successes += node.Successes
			got.Failures += node.Failures
			got.Timeouts += node.Timeouts
			got.Ignored += node.Ignored
		}
		if got != want {
			return fmt.Errorf("the outcomes are %+v, want %+v", got, want)
		}
		return nil
	})
}

func TestWhoseFaultACallIs(t *testing.T) {
	t.Parallel()
	arrived := make(chan struct{}, 1)
	service := serving(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/404":
			w.WriteHeader(http.StatusNotFound)
		case "/429":
			w.WriteHeader(http.StatusTooManyRequests)
		case "/500":
			w.WriteHeader(http.StatusInternalServerError)
		case "/abort":
			panic(http.ErrAbortHandler)
		case "/upload":
			_ = r.ParseForm()
		case "/hang":
			arrived <- struct{}{}
			<-r.Context().Done()
		}
	})
	p := start(t, service)
	for path, want := range map[string]events.NodeOutcomes{"/": {Successes: 1}, "/404": {Ignored: 1}, "/429": {Failures: 1}, "/500": {Failures: 1}, "/abort": {Failures: 1}} {
		p.Call(path)
		awaitOutcomes(t, p, want)
	}

	garbled := dial(t, p)
	garbled.send("POST /upload HTTP/1.1", "Host: app.test", "Content-Type: application/x-www-form-urlencoded", "Transfer-Encoding: chunked", "", "no size")
	garbled.receive()
	awaitOutcomes(t, p, events.NodeOutcomes{Ignored: 1})

	impatient := dial(t, p)
	impatient.send("GET /hang HTTP/1.1", "Host: app.test", "")
	p.Await(arrived, "the call")
	// A summary that is taken while a call is open must not lose sight of it.
	testenv.Eventually(t, func() error {
		if nodes := p.Adaptive().Outcomes()["app"].Nodes; len(nodes) == 0 || nodes[0].Stalled == 0 {
			return fmt.Errorf("the outcomes are %+v, want a stalled call", nodes)
		}
		return nil
	})
	_ = impatient.conn.Close()
	awaitOutcomes(t, p, events.NodeOutcomes{Timeouts: 1})

	service.Definition.Options = lbr.Options{"nginxProxyReadTimeout": "50ms"}
	p.Put(service)
	p.Call("/hang")
	awaitOutcomes(t, p, events.NodeOutcomes{Timeouts: 1})
}

func TestNodesAreNamedAsTheServiceListsThem(t *testing.T) {
	t.Parallel()
	service := drivertest.Service("app", "/")
	target := backend.Start(t, "a").Addr
	service.Upstreams = []lbr.Upstream{{Address: "Node-A", ResolvedAddress: target}, {Address: "node-a:80"}}
	p := start(t, service)
	p.Call("/")
	want := map[string]events.Outcomes{"app": {Offered: 1, TimeoutMS: 60_000, Nodes: []events.NodeOutcomes{{Upstream: "Node-A", Successes: 1}}}}
	if diff := cmp.Diff(want, p.Adaptive().Outcomes(), cmpopts.IgnoreFields(events.NodeOutcomes{}, "LatencyMS")); diff != "" {
		t.Errorf("outcomes (-want +got):\n%s", diff)
	}
}

func TestASickNodeStaysShedAcrossChanges(t *testing.T) {
	t.Parallel()
	const calls = 200
	var sickCalls atomic.Int32
	service := serving(t, func(w http.ResponseWriter, _ *http.Request) {
		sickCalls.Add(1)
		w.WriteHeader(http.StatusInternalServerError)
	})
	sick, sound := service.Upstreams[0], []*backend.Backend{backend.Start(t, "a"), backend.Start(t, "b")}
	p := start(t)
	for i := range calls {
		service.Upstreams = []lbr.Upstream{sick, drivertest.Upstream(sound[i%2].Addr)}
		p.Put(service)
		p.Call("/")
	}
	if got := sickCalls.Load(); got > calls/10 {
		t.Errorf("the sick node got %d of %d calls", got, calls)
	}
}

func TestRefusesWhenEveryNodeIsAtItsLimit(t *testing.T) {
	t.Parallel()
	a := backend.Start(t, "a")
	p := startEssay(t, drivertest.Service("app", "/", a))
	var held *backend.HeldCall
	for range essayLimit {
		held = a.Hold(t, p.URL("/"))
	}
	p.Expect("/", "503")
	if err := held.Finish(); err != nil {
		t.Fatal(err)
	}
	if got := p.Call("/").From(); got != "a" {
		t.Errorf("with room again, %s answered", got)
	}
}

func TestTheEssayObeysTheFleetCap(t *testing.T) {
	t.Parallel()
	a := backend.Start(t, "a")
	p := startEssay(t, drivertest.Service("app", "/", a))
	nodes := []events.NodeWeight{{Upstream: a.Addr, Weight: 1}}
	testenv.Eventually(t, func() error {
		p.Adaptive().Follow("app", events.Weights{Nodes: nodes, Cap: &events.FleetCap{Admit: 0.5, Nodes: nodes}}, 0)
		return backend.AnsweredBy(p.URL("/"), []string{"a", "503"})
	})
}

func TestLongCallsHoldNoLimit(t *testing.T) {
	t.Parallel()
	a := backend.Start(t, "a")
	p := startEssay(t, drivertest.Service("app", "/", a))
	for range 2 * essayLimit {
		backend.DialSocket(t, p.URL("/"))
		a.Stream(t, p.URL("/"))
	}
	// Each has been counted, and so timed, though none has ended.
	awaitOutcomes(t, p, events.NodeOutcomes{Successes: 4 * essayLimit})

	p = startEssay(t, drivertest.Service("app", "/", a))
	for range essayLimit {
		dial(t, p).send("POST / HTTP/1.1", "Host: app.test", "Content-Length: 1000", "", "the first few bytes")
	}
	awaitOutcomes(t, p, events.NodeOutcomes{Ignored: essayLimit})
	if got := p.Call("/").From(); got != "a" {
		t.Errorf("beside the uploads, %s answered", got)
	}
}

// startHolding returns a proxy whose limiter is on for the service "app", and the number of calls that it holds.
func startHolding(t *testing.T, node *backend.Backend) (*drivertest.Proxy, *atomic.Int64) {
	t.Helper()
	held := new(atomic.Int64)
	p := drivertest.NewProxy(t, func(_ *testing.T, addr, _ string) driver.Driver {
		return builtin.New(builtin.Config{Addr: addr, OnHold: func(change float64) { held.Add(int64(change)) }}, slog.New(slog.DiscardHandler))
	})
	p.Start(drivertest.Service("app", "/", node))
	p.Call("/")
	p.Adaptive().Follow("app", events.Weights{Nodes: []events.NodeWeight{{Upstream: node.Addr, Weight: 1}}, HarmMS: 60_000}, 0)
	return p, held
}

func awaitHeld(t *testing.T, held *atomic.Int64, least, most int64) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := held.Load(); got < least || got > most {
			return fmt.Errorf("%d calls are held, want %d to %d", got, least, most)
		}
		return nil
	})
}

func TestAHeldPostIsDroppedWhenItsClientLeaves(t *testing.T) {
	t.Parallel()
	const calls = 40
	a := backend.Start(t, "a")
	p, held := startHolding(t, a)
	a.SetDelay(time.Hour)
	var hangUps []func() error
	for range calls {
		client := dial(t, p)
		client.send("POST / HTTP/1.1", "Host: app.test", "Content-Length: 4", "", "body")
		hangUps = append(hangUps, client.conn.Close)
	}
	awaitHeld(t, held, calls*3/4, calls)
	for _, hangUp := range hangUps {
		_ = hangUp()
	}
	awaitHeld(t, held, 0, 0)
	if a.Calls() > calls/2 {
		t.Errorf("%d of %d calls reached the node", a.Calls(), calls)
	}
}

func TestHeldCallsAreServedAndNeverReachARemovedNode(t *testing.T) {
	t.Parallel()
	const calls = 40
	old, next := backend.Start(t, "old"), backend.Start(t, "next")
	p, held := startHolding(t, old)
	old.SetDelay(200 * time.Millisecond)

	from := make(chan string, calls)
	for range calls {
		go func() {
			answer, _ := backend.Call(p.URL("/"))
			from <- answer.From()
		}()
	}
	awaitHeld(t, held, calls/4, calls)
	p.Put(drivertest.Service("app", "/", next))
	p.Await(p.Driver.Drained(t.Context(), old.Addr), "the drain")
	drainedAt := old.Calls()
	for range calls {
		if got := <-from; got != "old" && got != "next" {
			t.Errorf("a held call was answered by %q", got)
		}
	}
	if old.Calls() != drainedAt || next.Calls() == 0 || held.Load() != 0 {
		t.Errorf("the old node got %d calls after its drain and the new one %d, and %d are held", old.Calls()-drainedAt, next.Calls(), held.Load())
	}
}

// Quick answers come first and slow ones later, which looks just like a queue that is building.
func TestASlowHealthyServiceIsNotRefused(t *testing.T) {
	t.Parallel()
	const calls = 200
	var arrivals atomic.Int64
	service := serving(t, func(http.ResponseWriter, *http.Request) {
		time.Sleep(time.Duration(arrivals.Add(1)%10) * 250 * time.Millisecond)
	})
	service.Definition.Options = lbr.Options{"nginxProxyReadTimeout": "3s"}
	if answers := callSteadily(t, start(t, service), calls); answers["503"] > 0 {
		t.Errorf("the answers are %v, want none refused", answers)
	}
}

// callSteadily starts 50 calls a second, however slow the answers, and counts who gave them.
func callSteadily(t *testing.T, p *drivertest.Proxy, calls int) map[string]int {
	from := make(chan string)
	pace := time.NewTicker(20 * time.Millisecond)
	defer pace.Stop()
	for range calls {
		<-pace.C
		go func() {
			answer, err := backend.Call(p.URL("/"))
			if err != nil {
				t.Error(err)
			}
			from <- answer.From()
		}()
	}
	answers := map[string]int{}
	for range calls {
		answers[<-from]++
	}
	return answers
}
