package aggregate

import (
	"errors"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

// shed is the most weight that a node keeps for its probes.
const shed = 0.02

// rig is a service with the nodes a, b and c, and a clock of its own.
type rig struct {
	*Service
	now     time.Time
	reports int
}

func newRig(policy health.Policy) *rig {
	r := &rig{now: time.Unix(1_700_000_000, 0)}
	r.Service = New(r.now, policy)
	r.SetNodes(health.NodesAt("a", "b", "c"))
	return r
}

func (r *rig) from(client int) Origin {
	r.reports++
	return Origin{Client: strconv.Itoa(client), ID: strconv.Itoa(r.reports), Time: r.now}
}

func (r *rig) tick() {
	r.now = r.now.Add(health.Period)
	r.Tick(r.now)
}

// play has ten clients report for some ticks. Nodes b and c are sound, and ofA
// gives each client's report on a.
func (r *rig) play(t *testing.T, ticks int, ofA func(client int) events.NodeOutcomes) {
	t.Helper()
	for range ticks {
		for client := range 10 {
			nodes := []events.NodeOutcomes{ofA(client), sound(client), sound(client)}
			nodes[0].Upstream, nodes[1].Upstream, nodes[2].Upstream = "a", "b", "c"
			if err := r.AddSummary(r.now, r.from(client), events.Outcomes{Offered: 30, TimeoutMS: 1000, Nodes: nodes}); err != nil {
				t.Fatal(err)
			}
		}
		r.tick()
	}
}

func sound(int) events.NodeOutcomes { return events.NodeOutcomes{Successes: 10, LatencyMS: 20} }
func dead(int) events.NodeOutcomes  { return events.NodeOutcomes{Failures: 10} }

func (r *rig) wantWeightOfA(t *testing.T, low, high float64) {
	t.Helper()
	if weights := r.Weights(); weights.Nodes[0].Weight < low || weights.Nodes[0].Weight > high || weights.Cap != nil {
		t.Errorf("weights = %+v, want no cap and %v to %v for a", weights, low, high)
	}
}

func TestEveryPolicyShedsADeadNodeAndTakesItBack(t *testing.T) {
	for _, policy := range []health.Policy{health.Adaptive, health.Essay, health.Essay2019} {
		t.Run(policy.String(), func(t *testing.T) {
			r := newRig(policy)
			r.play(t, 24, dead)
			r.wantWeightOfA(t, 0, shed)
			r.play(t, 120, sound)
			r.wantWeightOfA(t, 0.3, 0.34)
		})
	}
}

func (r *rig) wantStateOfA(t *testing.T, want events.NodeState) {
	t.Helper()
	if got := r.Weights().Nodes[0].State; got != want {
		t.Errorf("the state of a is %q, want %q", got, want)
	}
}

func TestOneClientOfSingleCallsIsHeard(t *testing.T) {
	r := newRig(health.Adaptive)
	play := func(calls int, outcomeOfA string) {
		for range calls {
			for node, outcome := range map[string]string{"a": outcomeOfA, "b": "success", "c": "success"} {
				if err := r.AddCall(r.now, r.from(0), events.CallOutcome{Upstream: node, Outcome: outcome, LatencyMS: 5}); err != nil {
					t.Fatal(err)
				}
			}
			r.tick()
		}
	}
	play(3, "failure")
	r.wantWeightOfA(t, 0, shed)
	play(3, "success")
	r.wantWeightOfA(t, 0.33, 0.34)
}

func TestOneStalledCallMayBeALongPoll(t *testing.T) {
	r := newRig(health.Adaptive)
	stall := func() {
		if err := r.AddSummary(r.now, r.from(0), events.Outcomes{Nodes: []events.NodeOutcomes{{Upstream: "a", Stalled: 1}}}); err != nil {
			t.Fatal(err)
		}
		r.tick()
	}
	stall()
	r.wantWeightOfA(t, 0.33, 0.34)
	stall()
	r.wantWeightOfA(t, 0, shed)
}

func TestEachStateHasItsCause(t *testing.T) {
	for want, report := range map[events.NodeState]events.NodeOutcomes{
		events.NodeHealthy: sound(0),
		events.NodeFailing: {Successes: 5, Failures: 5, LatencyMS: 20},
		events.NodeSilent:  {Stalled: 10},
		events.NodeSlow:    {Successes: 10, LatencyMS: 100},
		events.NodeFull:    {Successes: 10, LatencyMS: 50},
	} {
		r := newRig(health.Adaptive)
		r.play(t, 8, sound)
		r.play(t, 2, func(int) events.NodeOutcomes { return report })
		r.wantStateOfA(t, want)
	}
	r := newRig(health.Adaptive)
	r.play(t, 8, dead)
	r.play(t, 1, func(int) events.NodeOutcomes { return events.NodeOutcomes{Successes: 1, LatencyMS: 20} })
	r.wantStateOfA(t, events.NodeReturning)
}

func TestRoundRobinPublishesEvenWeights(t *testing.T) {
	r := newRig(health.RoundRobin)
	r.play(t, 24, dead)
	r.wantWeightOfA(t, 0.33, 0.34)
	r.wantStateOfA(t, events.NodeFailing)
}

// playAll has one client report the same of every node for some ticks.
func (r *rig) playAll(t *testing.T, ticks int, o events.NodeOutcomes) {
	t.Helper()
	for range ticks {
		nodes := []events.NodeOutcomes{o, o, o}
		nodes[0].Upstream, nodes[1].Upstream, nodes[2].Upstream = "a", "b", "c"
		if err := r.AddSummary(r.now, r.from(0), events.Outcomes{Offered: 300, TimeoutMS: 1000, Nodes: nodes}); err != nil {
			t.Fatal(err)
		}
		r.tick()
	}
}

func TestTheCapNeedsEvidenceOfHarm(t *testing.T) {
	for name, tc := range map[string]struct {
		then    events.NodeOutcomes
		wantCap bool
	}{
		"slow calls":              {then: events.NodeOutcomes{Successes: 60, LatencyMS: 950}},
		"quick failures":          {then: events.NodeOutcomes{Failures: 100, FailureLatencyMS: 2}},
		"an endpoint that hangs":  {then: events.NodeOutcomes{Successes: 50, LatencyMS: 900, Timeouts: 50}},
		"a queue that is dropped": {events.NodeOutcomes{Failures: 100, FailureLatencyMS: 1100}, true},
		// The first release's clients do not say how long a failure took.
		"timeouts alone": {events.NodeOutcomes{Timeouts: 100}, true},
	} {
		r := newRig(health.Adaptive)
		r.playAll(t, 8, events.NodeOutcomes{Successes: 100, LatencyMS: 20})
		r.playAll(t, 2, events.NodeOutcomes{Successes: 60, LatencyMS: 900})
		r.playAll(t, 2, tc.then)
		if weights := r.Weights(); (weights.Cap != nil) != tc.wantCap || (weights.HarmMS >= 1000) != tc.wantCap {
			t.Errorf("%s: weights = %+v", name, weights)
		}
		r.playAll(t, 4, events.NodeOutcomes{Successes: 100, LatencyMS: 20})
		r.wantWeightOfA(t, 0.33, 0.34)
	}
}

func TestOneClientThatHoldsCallsSetsNoCap(t *testing.T) {
	r := newRig(health.Adaptive)
	for range 8 {
		if err := r.AddSummary(r.now, r.from(99), events.Outcomes{Offered: 1000, Held: 999}); err != nil {
			t.Fatal(err)
		}
		r.play(t, 1, sound)
	}
	if weights := r.Weights(); weights.Cap != nil || !weights.Holding {
		t.Errorf("weights = %+v, want holding and no cap", weights)
	}
}

func TestTheEssayCountsStalledCalls(t *testing.T) {
	r := newRig(health.Essay2019)
	r.play(t, 2, func(int) events.NodeOutcomes { return events.NodeOutcomes{Stalled: 5} })
	r.wantWeightOfA(t, 0, shed)
}

func TestLoadMovesGraduallyWithNoLatencyReported(t *testing.T) {
	r := newRig(health.Adaptive)
	r.playAll(t, 8, events.NodeOutcomes{Successes: 100})
	for range 2 {
		nodes := []events.NodeOutcomes{{Upstream: "a", Failures: 100}, {Upstream: "b", Successes: 100}, {Upstream: "c", Successes: 100}}
		if err := r.AddSummary(r.now, r.from(0), events.Outcomes{Offered: 300, Nodes: nodes}); err != nil {
			t.Fatal(err)
		}
		r.tick()
	}
	r.wantWeightOfA(t, 0.2, 0.3)
}

func TestAClientsClockMayBeOffButItsReportsNotLate(t *testing.T) {
	for _, skew := range []time.Duration{-time.Hour, -5 * time.Second, 5 * time.Second} {
		r := newRig(health.Adaptive)
		for delay, want := range map[time.Duration]error{0: nil, 3 * time.Second: ErrLate} {
			for i, from := range []Origin{r.from(0), r.from(0)} {
				from.Time = r.now.Add(skew - time.Duration(i)*delay)
				if err := r.AddSummary(r.now, from, events.Outcomes{}); i == 0 && err != nil || i == 1 && !errors.Is(err, want) {
					t.Errorf("with a clock %v off, report %d with a delay of %v gives %v", skew, i, delay, err)
				}
			}
		}
	}
}

func TestAFewClientsCannotTakeANodeFromAll(t *testing.T) {
	for name, claim := range map[string]events.NodeOutcomes{
		"failures": {Failures: maxCount},
		"timeouts": {Timeouts: maxCount},
		"stalls":   {Stalled: maxCount},
		"latency":  {Successes: maxCount, LatencyMS: 900},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(health.Adaptive)
			r.play(t, 4, sound)
			r.play(t, 40, func(client int) events.NodeOutcomes {
				if client < 3 {
					return claim
				}
				return sound(client)
			})
			r.wantWeightOfA(t, 0.33, 0.34)
		})
	}
}

func TestLoadMovesGraduallyAndOnlyToNodesWithRoom(t *testing.T) {
	r := newRig(health.Adaptive)
	play := func(ticks int, latencyMS float64) {
		for range ticks {
			if err := r.AddSummary(r.now, r.from(0), events.Outcomes{Offered: 300, TimeoutMS: 1000, Nodes: []events.NodeOutcomes{
				{Upstream: "a", Successes: 70, Failures: 30, LatencyMS: 20},
				{Upstream: "b", Successes: 100, LatencyMS: latencyMS},
				{Upstream: "c", Successes: 100, LatencyMS: latencyMS},
			}}); err != nil {
				t.Fatal(err)
			}
			r.tick()
		}
	}
	r.playAll(t, 8, events.NodeOutcomes{Successes: 100, LatencyMS: 20})
	play(1, 20)
	r.wantWeightOfA(t, 0.2, 0.3)
	play(20, 20)
	r.wantWeightOfA(t, 0, 0.03)
	play(2, 50)
	r.wantWeightOfA(t, 0.33, 0.34)
	play(8, 20)
	r.wantWeightOfA(t, 0.29, 0.32)
}

func TestMembershipShowsAtOnceAndKeepsWhatWasLearned(t *testing.T) {
	r := newRig(health.Adaptive)
	r.play(t, 24, dead)
	r.SetNodes(health.NodesAt("a", "d", "d"))
	if nodes := r.Weights().Nodes; len(nodes) != 2 || nodes[1].Upstream != "d" || nodes[1].Weight < 0.97 {
		t.Errorf("weights = %+v, want a and d, with nearly all on d", nodes)
	}
	r.SetNodes(nil)
	r.tick()
	if diff := cmp.Diff(events.Weights{Nodes: []events.NodeWeight{}}, r.Weights()); diff != "" {
		t.Errorf("with no nodes (-want +got):\n%s", diff)
	}
}

func TestBadReportsLeaveNoMark(t *testing.T) {
	r := newRig(health.Adaptive)
	if err := r.AddSummary(r.now, Origin{Client: "0", ID: "used", Time: r.now}, events.Outcomes{}); err != nil {
		t.Fatal(err)
	}
	for name, tc := range map[string]struct {
		spoil func(*Origin, *events.NodeOutcomes)
		want  error
	}{
		"late":           {func(o *Origin, _ *events.NodeOutcomes) { o.Time = o.Time.Add(-time.Minute) }, ErrLate},
		"undated":        {func(o *Origin, _ *events.NodeOutcomes) { o.Time = time.Time{} }, ErrLate},
		"repeated":       {func(o *Origin, _ *events.NodeOutcomes) { o.ID = "used" }, ErrRepeated},
		"unknown node":   {func(_ *Origin, n *events.NodeOutcomes) { n.Upstream = "z" }, ErrUnknownNode},
		"negative count": {func(_ *Origin, n *events.NodeOutcomes) { n.Successes = -1 }, ErrMalformed},
		"absurd count":   {func(_ *Origin, n *events.NodeOutcomes) { n.Timeouts = math.MaxInt }, ErrMalformed},
		"absurd latency": {func(_ *Origin, n *events.NodeOutcomes) { n.LatencyMS = 1e300 }, ErrMalformed},
		"no number":      {func(_ *Origin, n *events.NodeOutcomes) { n.LatencyMS = math.NaN() }, ErrMalformed},
	} {
		from, outcomes := r.from(0), events.NodeOutcomes{Upstream: "a", Failures: 50}
		tc.spoil(&from, &outcomes)
		if err := r.AddSummary(r.now, from, events.Outcomes{Nodes: []events.NodeOutcomes{outcomes}}); !errors.Is(err, tc.want) {
			t.Errorf("%s: error = %v, want %v", name, err, tc.want)
		}
	}
	if err := r.AddCall(r.now, r.from(0), events.CallOutcome{Upstream: "a", Outcome: "exploded"}); !errors.Is(err, ErrMalformed) {
		t.Errorf("unknown outcome: error = %v, want %v", err, ErrMalformed)
	}
	r.tick()
	r.wantWeightOfA(t, 0.33, 0.34)
}

func TestMemoryIsBoundedInAFlood(t *testing.T) {
	r := newRig(health.Adaptive)
	for client := range 3 * maxRecent {
		nodes := []events.NodeOutcomes{{Upstream: "a", Successes: 1}, {Upstream: strconv.Itoa(client), Failures: 1}}
		if err := r.AddSummary(r.now, r.from(client), events.Outcomes{Nodes: nodes}); err != nil {
			t.Fatal(err)
		}
	}
	remembered := func() int { return len(r.seen.young) + len(r.seen.old) }
	if nodes, voters := len(r.byAddress), len(r.nodes[0].voters); nodes != 3 || voters > maxVoters || remembered() > 2*maxRecent {
		t.Errorf("holding %d nodes, %d voters and %d reports", nodes, voters, remembered())
	}
	for range 5 * maxDelay / health.Period {
		r.tick()
	}
	if remembered() > 0 {
		t.Errorf("still holding %d reports", remembered())
	}
}

func TestWeightsSumToOneWhateverIsReported(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(rapid.SampledFrom([]health.Policy{health.Adaptive, health.Essay, health.Essay2019, health.RoundRobin}).Draw(t, "policy"))
		count, ms := rapid.IntRange(0, maxCount), rapid.Float64Range(0, 1e7)
		for range 40 {
			// Every summary is valid, so only the weights are in question.
			_ = r.AddSummary(r.now, r.from(rapid.IntRange(0, 3).Draw(t, "client")), events.Outcomes{
				Offered:   count.Draw(t, "offered"),
				TimeoutMS: ms.Draw(t, "timeout"),
				Nodes: []events.NodeOutcomes{{
					Upstream:         rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "node"),
					Successes:        count.Draw(t, "successes"),
					Failures:         count.Draw(t, "failures"),
					Timeouts:         count.Draw(t, "timeouts"),
					Stalled:          count.Draw(t, "stalled"),
					LatencyMS:        ms.Draw(t, "latency"),
					FailureLatencyMS: ms.Draw(t, "failure latency"),
				}},
			})
			r.tick()
			weights := r.Weights()
			wantSumOfOne(t, weights.Nodes)
			if weights.Cap != nil {
				wantSumOfOne(t, weights.Cap.Nodes)
				if admit := weights.Cap.Admit; admit < minAdmit || admit >= 1 {
					t.Fatalf("admit = %v", admit)
				}
			}
		}
	})
}

func wantSumOfOne(t *rapid.T, nodes []events.NodeWeight) {
	sum := 0.0
	for _, n := range nodes {
		sum += math.Abs(n.Weight)
	}
	if near := math.Abs(sum-1) < 1e-9; !near {
		t.Fatalf("weights = %+v", nodes)
	}
}

func TestNewStaticWeightsApplyAtOnceAndKeepANodesHealth(t *testing.T) {
	r := newRig(health.Adaptive)
	weigh := func(a, b, c int) {
		r.SetNodes([]health.Node{{Address: "a", Weight: a}, {Address: "b", Weight: b}, {Address: "c", Weight: c}})
	}
	weigh(50, 300, 650)
	r.play(t, 8, sound)
	r.wantWeightOfA(t, 0.0499, 0.0501)
	r.play(t, 20, dead)
	r.wantWeightOfA(t, 0, 0.005)

	weigh(100, 600, 300)
	r.wantWeightOfA(t, 0, 0.1)
	r.play(t, 8, dead)
	r.wantWeightOfA(t, 0, 0.005)
	if nodes := r.Weights().Nodes; math.Abs(nodes[1].Weight/nodes[2].Weight-2) > 1e-9 {
		t.Errorf("the sound nodes do not keep the ratio of their weights: %+v", nodes)
	}
	weigh(80, 600, 300)
	r.wantWeightOfA(t, 0, 0.005)
}
