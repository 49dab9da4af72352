package picker

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

// rig is a seeded balancer over the nodes a, b and c, with a clock of its own.
type rig struct {
	*Balancer
	t       *testing.T
	now     time.Duration
	timers  []func()
	latency time.Duration // of each call that call makes
}

func (r *rig) Now() time.Duration { return r.now }

func (r *rig) AfterFunc(_ time.Duration, f func()) { r.timers = append(r.timers, f) }

// pass moves the clock on, and runs the timers.
func (r *rig) pass(d time.Duration) {
	r.now += d
	timers := r.timers
	r.timers = nil
	for _, f := range timers {
		f()
	}
}

func newRig(t *testing.T, policy health.Policy) *rig {
	r := &rig{t: t, latency: time.Millisecond}
	r.Balancer = New(health.NodesAt("a", "b", "c"), Config{
		Policy:  policy,
		Timeout: time.Second,
		Clock:   r,
		Random:  rand.New(rand.NewPCG(1, 1)),
	})
	return r
}

// call makes calls one after another, which fail on the dead nodes. It
// counts them by node, and those refused under the empty name.
func (r *rig) call(calls int, dead ...string) map[string]int {
	counts := map[string]int{}
	for range calls {
		call, _ := r.Pick()
		r.now += r.latency
		counts[call.Node()]++
		if slices.Contains(dead, call.Node()) {
			call.Done(health.Failure)
		} else {
			call.Done(health.Success)
		}
	}
	return counts
}

// open begins calls and does not end them. It stops at the first that is refused.
func (r *rig) open(calls int) []Call {
	var opened []Call
	for range calls {
		call, err := r.Pick()
		if errors.Is(err, ErrOverloaded) {
			break
		}
		opened = append(opened, call)
	}
	return opened
}

func (r *rig) wantBetween(what string, got, low, high int) {
	r.t.Helper()
	if got < low || got > high {
		r.t.Errorf("%s = %d, want %d to %d", what, got, low, high)
	}
}

func split(a, b, c float64) []events.NodeWeight {
	return []events.NodeWeight{{Upstream: "a", Weight: a}, {Upstream: "b", Weight: b}, {Upstream: "c", Weight: c}}
}

func TestEveryPolicyShedsADeadNodeAndTakesItBack(t *testing.T) {
	for _, policy := range []health.Policy{health.Adaptive, health.Essay, health.Essay2019} {
		t.Run(policy.String(), func(t *testing.T) {
			r := newRig(t, policy)
			r.wantBetween("calls to the dead node", r.call(1000, "a")["a"], 1, 12)
			for range 400 {
				if r.call(1000)["a"] > 280 {
					return
				}
			}
			t.Error("the healed node never came back")
		})
	}
}

func TestWhatWasLearnedSurvivesAMembershipChange(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.call(1000, "a")
	r.SetNodes(health.NodesAt("d", "a", "b", "d"))
	counts := r.call(200)
	r.wantBetween("calls to the sick node", counts["a"], 0, 2)
	r.wantBetween("calls to the removed node", counts["c"], 0, 0)
	r.wantBetween("calls to the new node", counts["d"], 66, 134)
}

func TestSoundNodesTakeTurnsThroughHiccups(t *testing.T) {
	r := newRig(t, health.Adaptive)
	counts := map[string]int{}
	for _, micros := range []int{80_000, 200, 900, 30_000, 150, 700, 300, 100, 45_000, 250, 120, 2000} {
		call := r.open(1)[0]
		r.now += time.Duration(micros) * time.Microsecond
		counts[call.Node()]++
		call.Done(health.Success)
	}
	if diff := cmp.Diff(map[string]int{"a": 4, "b": 4, "c": 4}, counts); diff != "" {
		t.Errorf("calls (-want +got):\n%s", diff)
	}
	r.SetNodes(health.NodesAt("a", "b", "c", "d"))
	r.wantBetween("calls to the new node in its first round", r.call(4)["d"], 1, 1)
}

func TestClientsStartOutOfStep(t *testing.T) {
	r, counts := newRig(t, health.Adaptive), map[string]int{}
	for range 300 {
		call, _ := New(health.NodesAt("a", "b", "c"), Config{Clock: r, Random: r.random}).Pick()
		counts[call.Node()]++
	}
	for _, node := range []string{"a", "b", "c"} {
		r.wantBetween("first calls to "+node, counts[node], 70, 130)
	}
}

func TestALongPollDoesNotStarveItsNode(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.call(30)
	poll := r.open(1)[0]
	r.now += 30 * time.Second
	r.wantBetween("calls to the node while it holds the poll", r.call(300)[poll.Node()], 20, 100)
	poll.Done(health.Success)
	r.wantBetween("calls to it afterwards", r.call(30)[poll.Node()], 10, 10)
}

func TestACallMayOutliveItsNode(t *testing.T) {
	r := newRig(t, health.Adaptive)
	calls := r.open(30)
	r.SetNodes(health.NodesAt("d"))
	for i := range calls {
		calls[i].Done(health.Failure)
	}
	r.wantBetween("calls to the new node", r.call(10)["d"], 10, 10)
}

func TestTheEssayCascadesOverItsLimits(t *testing.T) {
	r := newRig(t, health.Essay)
	r.call(10, "a")
	calls := r.open(100)
	r.wantBetween("calls admitted", len(calls), 3*vegasStart, 3*vegasStart)
	r.wantBetween("the first call to the dead node", slices.IndexFunc(calls, func(c Call) bool { return c.Node() == "a" }), 2*vegasStart, 2*vegasStart)
	calls[0].Done(health.Ignored)
	r.wantBetween("calls admitted after one ended", len(r.open(100)), 1, 1)
}

func TestRoundRobinGivesEveryNodeItsTurn(t *testing.T) {
	r := newRig(t, health.RoundRobin)
	r.Follow(events.Weights{Nodes: split(0, 0.5, 0.5), HarmMS: 1000, Cap: &events.FleetCap{Admit: 0.1}}, 0)
	if diff := cmp.Diff(map[string]int{"a": 100, "b": 100, "c": 100}, r.call(300, "a")); diff != "" {
		t.Errorf("calls (-want +got):\n%s", diff)
	}
}

func TestCallsMoveOnlyToNodesWithRoom(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.call(1000, "a")
	r.latency = 100 * time.Millisecond
	r.call(10, "a")
	r.wantBetween("calls to the dead node beside full ones", r.call(30, "a")["a"], 10, 10)
	r.latency = time.Millisecond
	r.call(100, "a")
	r.wantBetween("calls to it once they have room", r.call(300, "a")["a"], 0, 2)
}

func TestANodeThatServesNothingGetsNoExtraCalls(t *testing.T) {
	r := newRig(t, health.Adaptive)
	counts := map[string]int{}
	for range 3000 {
		call := r.open(1)[0]
		r.now += time.Millisecond
		counts[call.Node()]++
		call.Done(map[string]health.Outcome{"a": health.Failure, "b": health.Ignored, "c": health.Success}[call.Node()])
	}
	r.wantBetween("calls to the node whose answers are all ignored", counts["b"], 1000, 1020)
	r.wantBetween("calls to the sound node", counts["c"], 1800, 2000)
}

func TestASlowNodeIsAvoidedBesideADeadOne(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.call(1000, "a")
	toSlow := 0
	for range 600 {
		call := r.open(1)[0]
		r.now += time.Millisecond
		switch call.Node() {
		case "a":
			call.Done(health.Failure)
		case "b":
			toSlow++
			r.now += 400 * time.Millisecond
		}
		call.Done(health.Success)
	}
	r.wantBetween("calls to the slow node", toSlow, 1, 40)
}

func TestAQuietClientProbesANodeThatHealthStatsAvoids(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.call(1000, "a")
	probes := 0
	for range 2 * maxProbePause / time.Second {
		r.now += time.Second
		r.Follow(events.Weights{Nodes: split(0.016, 0.492, 0.492)}, 0)
		probes += r.call(1, "a")["a"]
	}
	r.wantBetween("probes in a minute", probes, 1, 4)
}

func TestAnAbandonedCallCountsOnlyAfterALongWait(t *testing.T) {
	for wait, want := range map[time.Duration]events.NodeOutcomes{
		5 * time.Millisecond:  {Upstream: "a", Ignored: 1},
		50 * time.Millisecond: {Upstream: "a", Timeouts: 1, FailureLatencyMS: 50},
	} {
		r := newRig(t, health.Adaptive)
		r.SetNodes(health.NodesAt("a"))
		r.call(100)
		r.Summarize()
		call := r.open(1)[0]
		r.now += wait
		call.Done(health.Abandoned)
		if got, _ := r.Summarize(); !cmp.Equal(got.Nodes, []events.NodeOutcomes{want}) {
			t.Errorf("after %v the summary has %+v, want %+v", wait, got.Nodes, want)
		}
	}
}

func TestRetriesThatReachANodeAreNotLimited(t *testing.T) {
	r := newRig(t, health.RoundRobin)
	for range 3000 {
		call := r.open(1)[0]
		if call.Node() == "a" && !call.Retry() {
			t.Fatal("a call to the one dead node got no retry")
		}
		call.Done(health.Success)
	}
}

func TestRetriesTryEachNodeOnceWithinABudget(t *testing.T) {
	r := newRig(t, health.Adaptive)
	const picks = 1000
	retries := 0
	for range picks {
		call := r.open(1)[0]
		for tried := []string{call.Node()}; call.Retry(); tried = append(tried, call.Node()) {
			if retries++; slices.Contains(tried, call.Node()) {
				t.Fatalf("retried on %s after %v", call.Node(), tried)
			}
		}
	}
	budget := retryBurst + picks/picksPerRetry
	r.wantBetween("retries", retries, budget-1, budget)
}

func TestSummariesTellEachOutcomeOnce(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.SetNodes(health.NodesAt("a"))
	calls := r.open(6)
	r.now += 10 * time.Millisecond
	for i, outcome := range []health.Outcome{health.Success, health.Success, health.Failure, health.Timeout, health.Ignored} {
		calls[i].Done(outcome)
		calls[i].Done(health.Failure)
	}

	for _, want := range []events.Outcomes{
		{Offered: 6, Nodes: []events.NodeOutcomes{{Upstream: "a", Successes: 2, Failures: 1, Timeouts: 1, Ignored: 1, LatencyMS: 10, FailureLatencyMS: 10}}},
		{},
	} {
		want.TimeoutMS = 1000
		got, ok := r.Summarize()
		if diff := cmp.Diff(want, got); diff != "" || ok != (want.Offered > 0) {
			t.Errorf("ok = %v, summary (-want +got):\n%s", ok, diff)
		}
	}
}

func TestAClientThatNeverTimesOutIsStillHeard(t *testing.T) {
	b := New(health.NodesAt("a"), Config{Clock: &rig{}, Timeout: math.MaxInt64})
	call, _ := b.Pick()
	call.Done(health.Success)
	summary, _ := b.Summarize()

	now := time.Now()
	pool := aggregate.New(now, health.Adaptive)
	pool.SetNodes(health.NodesAt("a"))
	if err := pool.AddSummary(now, aggregate.Origin{Time: now}, summary); err != nil {
		t.Error(err)
	}
}

func TestAStalledCallIsReportedOnce(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.call(100)
	r.Summarize()
	r.open(1)
	r.now += health.Period
	if summary, _ := r.Summarize(); len(summary.Nodes) != 1 || summary.Nodes[0].Stalled != 1 {
		t.Errorf("summary = %+v, want one stalled call", summary)
	}
	if summary, ok := r.Summarize(); ok {
		t.Errorf("next summary = %+v, want none", summary)
	}
}

func TestTheCapAloneMakesTheDefaultPolicyRefuseNothing(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.Follow(events.Weights{Nodes: split(0, 0.5, 0.5), Cap: &events.FleetCap{Admit: 0.1, Nodes: split(0, 0.5, 0.5)}}, 0)
	counts := r.call(1000)
	r.wantBetween("calls refused", counts[""], 0, 0)
	r.wantBetween("calls to the avoided node", counts["a"], 0, 0)
	r.now = health.WeightsLifetime
	r.wantBetween("calls to it under stale weights", r.call(999)["a"], 333, 333)
}

func TestTheEssayObeysWeightsAndTheCapUntilTheyGoStale(t *testing.T) {
	r := newRig(t, health.Essay)
	r.Follow(events.Weights{Nodes: split(1, 0, 0), Cap: &events.FleetCap{Admit: 0.7, Nodes: split(0, 0.5, 0.5)}}, 0)
	counts := r.call(1000)
	r.wantBetween("calls refused", counts[""], 250, 350)
	r.wantBetween("calls to the avoided node", counts["a"], 0, 0)

	r.now = capLifetime
	counts = r.call(1000)
	r.wantBetween("calls refused by a stale cap", counts[""], 0, 0)
	r.wantBetween("calls to the avoided node", counts["a"], 0, 0)

	r.now = health.WeightsLifetime
	r.wantBetween("calls to it under stale weights", r.call(1000)["a"], 280, 390)
}

func TestOwnEvidenceOverrulesGoodWeights(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.Follow(events.Weights{Nodes: split(0.4, 0.3, 0.3)}, 0)
	r.wantBetween("calls to the dead node", r.call(1000, "a")["a"], 1, 12)
}

func TestSenselessWeightsArePassedOver(t *testing.T) {
	for name, tc := range map[string]struct {
		weights events.Weights
		age     time.Duration
	}{
		"empty":         {},
		"old":           {events.Weights{Nodes: split(0, 1, 0)}, health.WeightsLifetime},
		"all zero":      {weights: events.Weights{Nodes: split(0, 0, 0)}},
		"negative":      {weights: events.Weights{Nodes: split(-1, 1, 1)}},
		"not a number":  {weights: events.Weights{Nodes: split(0, math.NaN(), 1)}},
		"unknown nodes": {weights: events.Weights{Nodes: []events.NodeWeight{{Upstream: "z", Weight: 1}}}},
		"a cap of zero": {weights: events.Weights{Nodes: split(0.33, 0.33, 0.34), Cap: &events.FleetCap{Nodes: split(0, 0, 1)}}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, health.Adaptive)
			r.Follow(tc.weights, tc.age)
			r.wantBetween("calls to a", r.call(1000)["a"], 280, 390)
		})
	}
}
