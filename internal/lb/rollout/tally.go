package rollout

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// downStreak is how many bad calls in a row make a shed node down. Bad luck alone seldom gives as many.
const downStreak = 5

// Tally sums up reported outcomes by side. It is not safe for concurrent use.
type Tally struct {
	// isNew has every address of the rollout.
	isNew map[string]bool
	// badStreak counts each address's failed and stalled calls since its last success.
	badStreak map[string]int
	current   events.Comparison
	since     time.Time
}

// NewTally returns a tally for the rollout of a request, in which some of the upstreams have the new addresses.
func NewTally(now time.Time, request uint64, upstreams []lbr.Upstream, newAddresses []string) *Tally {
	t := &Tally{isNew: map[string]bool{}, badStreak: map[string]int{}, current: events.Comparison{Request: request}, since: now}
	for _, upstream := range upstreams {
		t.isNew[upstream.Address] = false
	}
	for _, address := range newAddresses {
		t.isNew[address] = true
	}
	return t
}

// sideOf returns nil for an address that is on neither side.
func (t *Tally) sideOf(address string) *events.Side {
	switch isNew, known := t.isNew[address]; {
	case isNew:
		return &t.current.New
	case known:
		return &t.current.Old
	default:
		return nil
	}
}

// Add counts one node's outcomes.
func (t *Tally) Add(outcomes events.NodeOutcomes) {
	if side := t.sideOf(outcomes.Upstream); side != nil {
		failures := outcomes.Failures + outcomes.Timeouts
		side.CallStats = sum(side.CallStats, lbr.CallStats{Calls: outcomes.Successes + failures, Failures: failures, LatencyMS: outcomes.LatencyMS})
		if t.badStreak[outcomes.Upstream] += failures + outcomes.Stalled; outcomes.Successes > 0 {
			delete(t.badStreak, outcomes.Upstream)
		}
	}
}

// Take returns what has been counted since it was last called, with the nodes' present states.
func (t *Tally) Take(now time.Time, nodes []events.NodeWeight) events.Comparison {
	for _, node := range nodes {
		side := t.sideOf(node.Upstream)
		if side == nil {
			continue
		}
		side.Nodes++
		if node.State != events.NodeFailing && node.State != events.NodeSlow && node.State != events.NodeSilent {
			continue
		}
		if side.Shed++; t.badStreak[node.Upstream] >= downStreak {
			side.Down++
		}
	}
	taken := t.current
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
