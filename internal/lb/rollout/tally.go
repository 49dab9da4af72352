package rollout

import (
	"cmp"
	"math"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	// downStreak is how many bad calls in a row make a shed node down. Bad luck alone seldom gives as many.
	downStreak = 5
	// downGap is the [gap] at which a node is down. Chance gives one as long about once in 20,000 calls to it.
	downGap = 10
)

// gap measures a run of reported calls of which none went to some nodes: it is minus the log of that run's probability, given their share.
//
// It shows what no outcome does. nginx and HAProxy report a call that hangs only once it has timed out, and nobody counts a 4xx.
type gap float64

// after returns the gap once more calls have been reported, of which some were the nodes' own.
func (g gap) after(all, own int, share float64) gap {
	if own > 0 {
		return 0
	}
	return g - gap(float64(all)*math.Log1p(-min(share, 0.99)))
}

// Tally sums up reported outcomes by side. It is not safe for concurrent use.
type Tally struct {
	// nodes has every address of the rollout.
	nodes map[string]*talliedNode
	// oldIsFailing is set while the old side's latest report has only bad calls.
	oldIsFailing bool
	newGap       gap
	current      events.Comparison
	since        time.Time
}

type talliedNode struct {
	isNew bool
	// calls is its part of the current comparison, and badStreak counts its failed and stalled calls since its last success.
	calls, badStreak int
	gap              gap
}

// NewTally returns a tally for the rollout of a request.
func NewTally(now time.Time, request uint64) *Tally {
	return &Tally{current: events.Comparison{Request: request}, since: now}
}

// Request returns the sequence of the request that is being rolled out.
func (t *Tally) Request() uint64 { return t.current.Request }

// SetUpstreams takes those of a step, of which some have the new addresses. What is known of each is kept from step to step.
func (t *Tally) SetUpstreams(upstreams []lbr.Upstream, newAddresses []string) {
	nodes := make(map[string]*talliedNode, len(upstreams))
	for _, upstream := range upstreams {
		nodes[upstream.Address] = cmp.Or(t.nodes[upstream.Address], &talliedNode{})
	}
	for _, address := range newAddresses {
		if n := nodes[address]; n != nil {
			n.isNew = true
		}
	}
	t.nodes = nodes
}

func (t *Tally) sideOf(n *talliedNode) *events.Side {
	if n.isNew {
		return &t.current.New
	}
	return &t.current.Old
}

// Add counts one node's outcomes.
func (t *Tally) Add(outcomes events.NodeOutcomes) {
	n := t.nodes[outcomes.Upstream]
	if n == nil {
		return
	}
	side, failures := t.sideOf(n), outcomes.Failures+outcomes.Timeouts
	side.CallStats = sum(side.CallStats, lbr.CallStats{Calls: outcomes.Successes + failures, Failures: failures, LatencyMS: outcomes.LatencyMS})
	n.calls += outcomes.Successes + failures
	bad := failures + outcomes.Stalled
	if !n.isNew && outcomes.Successes+bad > 0 {
		t.oldIsFailing = outcomes.Successes == 0
	}
	// After a fault that hit both sides, the new nodes get too few calls to clear their streaks as soon as the old ones do.
	if outcomes.Successes > 0 {
		n.badStreak = 0
	} else if !n.isNew || !t.oldIsFailing {
		n.badStreak += bad
	}
}

// Take returns what has been counted since it was last called, with the nodes' present states.
func (t *Tally) Take(now time.Time, weights []events.NodeWeight) events.Comparison {
	calls, newShare := t.current.New.Calls+t.current.Old.Calls, 0.0
	for _, published := range weights {
		n := t.nodes[published.Upstream]
		if n == nil {
			continue
		}
		// The published weight is low for a node that is shed, so the calls that balancers keep from it make no gap.
		n.gap, n.calls = n.gap.after(calls, n.calls, published.Weight), 0
		if n.isNew {
			newShare += published.Weight
		}
		side := t.sideOf(n)
		side.Nodes++
		shed := published.State == events.NodeFailing || published.State == events.NodeSlow || published.State == events.NodeSilent
		if shed {
			side.Shed++
		}
		if (shed && n.badStreak >= downStreak) || n.gap >= downGap {
			side.Down++
		}
	}
	taken := t.current
	// The side as a whole shows a gap sooner than each node. Round robin may give all its nodes their turns together, with none between.
	if t.newGap = t.newGap.after(calls, taken.New.Calls, newShare); t.newGap >= downGap+gap(taken.New.Nodes) {
		taken.New.Down = taken.New.Nodes
	}
	taken.Over = lbr.Duration(now.Sub(t.since))
	t.current, t.since = events.Comparison{Request: taken.Request}, now
	return taken
}

func successes(s lbr.CallStats) int { return s.Calls - s.Failures }

func sum(a, b lbr.CallStats) lbr.CallStats {
	total := lbr.CallStats{Calls: a.Calls + b.Calls, Failures: a.Failures + b.Failures}
	timed := 0.0
	for _, s := range []lbr.CallStats{a, b} {
		if s.LatencyMS > 0 && successes(s) > 0 {
			timed += float64(successes(s))
			total.LatencyMS += (s.LatencyMS - total.LatencyMS) * float64(successes(s)) / timed
		}
	}
	return total
}
