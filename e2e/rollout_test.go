package e2e

import (
	"context"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/pkg/client"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var allRollouts = flag.Bool("rollouts.all", false, "run every rollout on real sockets, with default options and at 200 calls a second")

// version is how the nodes of one side of a rollout behave, some time after it began.
type version func(since time.Duration) (failureRate float64, latency time.Duration)

const usualLatency = 20 * time.Millisecond

func failing(rate float64) version {
	return func(time.Duration) (float64, time.Duration) { return rate, usualLatency }
}

func slowFor(period time.Duration, factor int) version {
	return func(since time.Duration) (float64, time.Duration) {
		if since < period {
			return 0, time.Duration(factor) * usualLatency
		}
		return 0, usualLatency
	}
}

func failingMidway(since time.Duration) (float64, time.Duration) {
	if since > 40*time.Second && since < 55*time.Second {
		return 0.5, usualLatency
	}
	return 0, usualLatency
}

type rolloutCase struct {
	name     string
	old, new version
	// failure is part of the message of a rollout that must fail.
	failure string
	// quick is the case's options.ballast.rollout without -rollouts.all. A case that has none is then left out.
	quick string
}

var rolloutCases = []rolloutCase{
	{name: "equal", old: failing(0), new: failing(0), quick: `{"steps":[25,50],"stepTime":"3s"}`},
	{name: "equal-1", old: failing(0.01), new: failing(0.01)},
	{name: "equal-10", old: failing(0.1), new: failing(0.1)},
	{name: "cold", old: failing(0), new: slowFor(10*time.Second, 5)},
	{name: "shared-fault", old: failingMidway, new: failingMidway},
	{name: "fails-20", old: failing(0), new: failing(0.2), failure: "Rollout failed in step 1", quick: `{"steps":[25]}`},
	{name: "fails-2", old: failing(0.001), new: failing(0.02), failure: "Rollout failed"},
	{name: "slow", old: failing(0), new: slowFor(time.Hour, 3), failure: "Rollout failed"},
}

// side is two nodes of one version.
type side struct {
	addresses       []string
	calls, failures atomic.Int64
}

func startSide(t *testing.T, v version, began *atomic.Pointer[time.Time]) *side {
	s := &side{}
	for range 2 {
		node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			rate, latency := v(time.Since(*began.Load()))
			time.Sleep(time.Duration(float64(latency) * (0.5 + rand.Float64())))
			w.Header().Set("Node", "yes")
			if s.calls.Add(1); rand.Float64() < rate {
				s.failures.Add(1)
				w.WriteHeader(http.StatusInternalServerError)
			}
		}))
		t.Cleanup(node.Close)
		s.addresses = append(s.addresses, node.Listener.Addr().String())
	}
	return s
}

// callAtRate starts calls at a steady rate, however long they take. Its result stops that, and counts those that no node answered.
func callAtRate(t *testing.T, caller *http.Client, url string, perSecond int) (stop func() (lost int64)) {
	ctx, cancel := context.WithCancel(t.Context())
	var calls sync.WaitGroup
	var unanswered atomic.Int64
	call := func() {
		response, err := caller.Get(url)
		if err == nil {
			_, _ = io.Copy(io.Discard, response.Body)
			_ = response.Body.Close()
		}
		if err != nil || response.Header.Get("Node") == "" {
			unanswered.Add(1)
		}
	}
	calls.Go(func() {
		for ticks := time.Tick(time.Second / time.Duration(perSecond)); ctx.Err() == nil; <-ticks {
			calls.Go(call)
		}
	})
	t.Cleanup(calls.Wait)
	return func() int64 {
		cancel()
		calls.Wait()
		return unanswered.Load()
	}
}

// deployAsSingularity posts one of Singularity's own requests with some text replaced, and polls as it does.
func (p *process) deployAsSingularity(t *testing.T, name string, replacements ...string) lbr.Response {
	file, err := os.ReadFile(filepath.Join(testenv.Root(), "testdata", "requests", name+".json"))
	if err != nil {
		t.Fatal(err)
	}
	body, scheduler := []byte(strings.NewReplacer(replacements...).Replace(string(file))), p.Client
	scheduler.T = t
	parsed, _ := parse.Request(body)
	response := api.Must[lbr.Response](scheduler, http.MethodPost, "/baragon/v2/request", body)
	for deadline := time.Now().Add(4 * time.Minute); !response.State.Final() && time.Now().Before(deadline); {
		response = api.Must[lbr.Response](scheduler, http.MethodGet, "/baragon/v2/request/"+parsed.Request.ID+"?wait=1s", nil)
	}
	return response
}

// play rolls out the case's new version over its old one, under the calls of the client that connect returns.
func (c rolloutCase) play(t *testing.T, serve *process, connect func(t *testing.T, serviceID string) (*http.Client, string)) {
	options, rate := c.quick, 100
	if *allRollouts {
		options, rate = "{}", 200
	}
	var began atomic.Pointer[time.Time]
	began.Store(new(time.Now()))
	old, next := startSide(t, c.old, &began), startSide(t, c.new, &began)
	names := []string{"orders-api", c.name, "/orders", "/" + c.name + "/"}

	first := serve.deployAsSingularity(t, "1-first-deploy", append(names, "127.0.0.1:9101", old.addresses[0], "127.0.0.1:9102", old.addresses[1])...)
	api.Check(t, first, lbr.Success)
	caller, url := connect(t, c.name)
	stop := callAtRate(t, caller, url, rate)
	began.Store(new(time.Now()))
	response := serve.deployAsSingularity(t, "5-second-deploy", append(names,
		"127.0.0.1:9102", old.addresses[0], "127.0.0.1:9103", old.addresses[1], "127.0.0.1:9104", next.addresses[0], "127.0.0.1:9105", next.addresses[1],
		`"nginxProxyReadTimeout":120,"nginxExtraConfigs":["rewrite ^/old-orders(.*) /orders$1 last;"]`, `"ballast":{"rollout":`+options+`}`)...)
	t.Logf("%s after %.0f s, and the new nodes failed %d of %d calls: %s",
		response.State, time.Since(*began.Load()).Seconds(), next.failures.Load(), next.calls.Load(), response.Message)

	kept, gone := next, old
	if c.failure != "" {
		kept, gone = old, next
		api.Check(t, response, lbr.Failed, c.failure, "New: ", "Old: ")
	} else if api.Check(t, response, lbr.Success); slices.ContainsFunc(response.Rollout, func(s lbr.RolloutStep) bool { return s.State != lbr.StepPassed }) {
		t.Errorf("the steps are %+v", response.Rollout)
	}
	expectCallsOnlyTo(t, kept, gone)
	if lost := stop(); lost > 0 {
		t.Errorf("no node answered %d calls", lost)
	}
}

// expectCallsOnlyTo waits for a run of calls that one side takes alone. A library client hears of a result a moment after the proxies.
func expectCallsOnlyTo(t *testing.T, kept, gone *side) {
	t.Helper()
	from, others := kept.calls.Load(), gone.calls.Load()
	testenv.Eventually(t, func() error {
		if now := gone.calls.Load(); now != others {
			from, others = kept.calls.Load(), now
		}
		if run := kept.calls.Load() - from; run < 100 {
			return fmt.Errorf("the side that stays has had %d calls in a row", run)
		}
		return nil
	})
}

func playRollouts(t *testing.T, serve *process, connect func(t *testing.T, serviceID string) (*http.Client, string)) {
	// The cases mostly wait, so they do not count against the limit on parallel tests.
	var playing sync.WaitGroup
	for _, c := range rolloutCases {
		if *allRollouts || c.quick != "" {
			playing.Go(func() { t.Run(c.name, func(t *testing.T) { c.play(t, serve, connect) }) })
		}
	}
	playing.Wait()
}

func TestARolloutIsJudgedByAProxysCalls(t *testing.T) {
	onEachDriver(t, func(t *testing.T, _ string, serve *process) {
		playRollouts(t, serve, func(t *testing.T, serviceID string) (*http.Client, string) {
			transport := &http.Transport{MaxIdleConnsPerHost: 64}
			t.Cleanup(transport.CloseIdleConnections)
			return &http.Client{Timeout: testenv.Patience, Transport: transport}, serve.url("/" + serviceID + "/")
		})
	})
}

func TestARolloutIsJudgedByALibraryClientsCalls(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve")
	conn := serve.bus().Conn
	playRollouts(t, serve, func(t *testing.T, serviceID string) (*http.Client, string) {
		transport := &balancer.Transport{Service: serviceID, Balancer: joinFleet(t, conn, serviceID)}
		return &http.Client{Timeout: testenv.Patience, Transport: transport}, "http://" + serviceID + "/"
	})
}

func withRollout(service lbr.Service, rollout lbr.Rollout) lbr.Service {
	return withOptions(service, func(o *lbr.BallastOptions) { o.Rollout = &rollout })
}

func TestARolloutCanBeCanceledAndPromotedWithNoFailedCall(t *testing.T) {
	onEachDriver(t, func(t *testing.T, _ string, serve *process) {
		web := withRollout(api.Service("web"), lbr.Rollout{Steps: []int{50}, StepTime: lbr.Duration(time.Hour)})
		old, next := backend.Start(t, "old"), backend.Start(t, "next")
		serve.Succeeds(api.Add("first", web, old.Addr))
		load := backend.StartLoad(t, serve.url("/web"), 4)
		begin := func(id string) {
			serve.Post(swapOf(id, web, old.Addr, next.Addr))
			serve.waitsFor(id, "Watching rollout step 1 of 1 (50%)")
			load.AwaitAnswer(t, "next")
			load.AwaitAnswer(t, "old")
			if got := serve.addresses("web"); got != old.Addr {
				t.Errorf("during the rollout, the committed upstreams are %s", got)
			}
		}

		begin("canceled")
		serve.Cancel("canceled")
		api.Check(t, serve.Await("canceled"), lbr.Canceled)
		serve.expect("/web", "old")

		begin("promoted")
		if _, err := client.New(serve.bus().Conn).Promote(t.Context(), "promoted"); err != nil {
			t.Fatal(err)
		}
		api.Check(t, serve.Await("promoted"), lbr.Success)
		old.Kill()
		serve.expect("/web", "next")
		if err := load.Stop(); err != nil {
			t.Error(err)
		}
	})
}

func TestAnAgentThatJoinsAndAWorkerThatTakesOverKeepTheSplit(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t), withRollout(api.Service("web"), lbr.Rollout{Steps: []int{50}, StepTime: lbr.Duration(time.Hour)})
	old, next, first := backend.Start(t, "old"), backend.Start(t, "next"), plane.agent("first")
	plane.Succeeds(api.Add("add", web, old.Addr))
	plane.Post(swapOf("swap", web, old.Addr, next.Addr))
	plane.waitsFor("swap", "Watching rollout step 1")

	plane.worker.stop()
	second := plane.agent("second")
	second.comesTo("/web", "next", "old")
	plane.worker.start()
	api.Must[lbr.Response](plane.Client, http.MethodPost, "/request/promote/swap", nil)
	api.Check(t, plane.Await("swap"), lbr.Success)
	first.expect("/web", "next")
	second.expect("/web", "next")
}

func TestWithoutTrafficDecidesARolloutThatGetsNoCalls(t *testing.T) {
	t.Parallel()
	serve, old, next := start(t, "serve"), backend.Start(t, "old"), backend.Start(t, "next")
	brief := lbr.Rollout{Steps: []int{50}, StepTime: lbr.Duration(time.Second), WithoutTraffic: lbr.FailWithoutTraffic}
	serve.Succeeds(api.Add("add", api.Service("web"), old.Addr))
	serve.Ends(swapOf("strict", withRollout(api.Service("web"), brief), old.Addr, next.Addr), lbr.Failed, "fewer than 20 calls, and withoutTraffic is fail")
	brief.WithoutTraffic = ""
	serve.Ends(swapOf("lenient", withRollout(api.Service("web"), brief), old.Addr, next.Addr), lbr.Success, "the new upstreams were not judged")
	serve.expect("/web", "next")
}
