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

// rig is a service with the nodes a, b and c, and a clock of its own.
type rig struct {
	*Service
	now     time.Time
	reports int
}

func newRig(policy health.Policy) *rig {
	r := &rig{now: time.Unix(1_700_000_000, 0)}
	r.Service = New(r.now, policy)
	r.SetNodes([]string{"a", "b", "c"})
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
// gives each client's word on a.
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
			r.play(t, 4, dead)
			r.wantWeightOfA(t, 0, 0.001)
			r.play(t, 120, sound)
			r.wantWeightOfA(t, 0.3, 0.34)
		})
	}
}

func TestOneClientOfSingleCallsIsHeard(t *testing.T) {
	r := newRig(health.Adaptive)
	for range 3 {
		if err := r.AddCall(r.now, r.from(0), events.CallOutcome{Upstream: "a", Outcome: "failure"}); err != nil {
			t.Fatal(err)
		}
	}
	r.tick()
	r.wantWeightOfA(t, 0, 0.001)

	for range time.Minute / health.Period {
		r.tick()
	}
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
	r.wantWeightOfA(t, 0, 0.001)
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

func TestAFlakyNodeComesBackWhenTheOthersQueue(t *testing.T) {
	r := newRig(health.Adaptive)
	play := func(ticks int, latencyMS float64) {
		for range ticks {
			if err := r.AddSummary(r.now, r.from(0), events.Outcomes{Offered: 300, TimeoutMS: 1000, Nodes: []events.NodeOutcomes{
				{Upstream: "a", Successes: 80, Failures: 20, LatencyMS: 20},
				{Upstream: "b", Successes: 100, LatencyMS: latencyMS},
				{Upstream: "c", Successes: 100, LatencyMS: latencyMS},
			}}); err != nil {
				t.Fatal(err)
			}
			r.tick()
		}
	}
	play(8, 20)
	r.wantWeightOfA(t, 0, 0.001)
	play(1, 150)
	r.wantWeightOfA(t, 0.1, 0.3)
	play(1, 20)
	r.wantWeightOfA(t, 0, 0.001)
}

func TestMembershipShowsAtOnceAndKeepsWhatWasLearned(t *testing.T) {
	r := newRig(health.Adaptive)
	r.play(t, 4, dead)
	r.SetNodes([]string{"a", "d", "d"})
	if nodes := r.Weights().Nodes; len(nodes) != 2 || nodes[1].Upstream != "d" || nodes[1].Weight < 0.99 {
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
	if err := r.AddSummary(r.now, Origin{ID: "used", Time: r.now}, events.Outcomes{}); err != nil {
		t.Fatal(err)
	}
	for name, tc := range map[string]struct {
		spoil func(*Origin, *events.NodeOutcomes)
		want  error
	}{
		"late":           {func(o *Origin, _ *events.NodeOutcomes) { o.Time = o.Time.Add(-time.Minute) }, ErrLate},
		"early":          {func(o *Origin, _ *events.NodeOutcomes) { o.Time = o.Time.Add(time.Minute) }, ErrLate},
		"undated":        {func(o *Origin, _ *events.NodeOutcomes) { o.Time = time.Time{} }, ErrLate},
		"repeated":       {func(o *Origin, _ *events.NodeOutcomes) { o.Client, o.ID = "", "used" }, ErrRepeated},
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
	if nodes, witnesses := len(r.byAddress), len(r.nodes[0].witnesses); nodes != 3 || witnesses > panelSize || remembered() > 2*maxRecent {
		t.Errorf("holding %d nodes, %d witnesses and %d reports", nodes, witnesses, remembered())
	}
	for range 5 * maxAge / health.Period {
		r.tick()
	}
	if remembered() > 0 {
		t.Errorf("still holding %d reports", remembered())
	}
}

func TestWeightsSumToOneWhateverIsReported(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(rapid.SampledFrom([]health.Policy{health.Adaptive, health.Essay, health.Essay2019}).Draw(t, "policy"))
		count, ms := rapid.IntRange(0, maxCount), rapid.Float64Range(0, 1e7)
		for range 40 {
			// Every summary is valid, so only the weights are in question.
			_ = r.AddSummary(r.now, r.from(rapid.IntRange(0, 3).Draw(t, "client")), events.Outcomes{
				Offered:   count.Draw(t, "offered"),
				TimeoutMS: ms.Draw(t, "timeout"),
				Nodes: []events.NodeOutcomes{{
					Upstream:  rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "node"),
					Successes: count.Draw(t, "successes"),
					Failures:  count.Draw(t, "failures"),
					Timeouts:  count.Draw(t, "timeouts"),
					Stalled:   count.Draw(t, "stalled"),
					LatencyMS: ms.Draw(t, "latency"),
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
