package picker

import (
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/lists"
)

const (
	// compareInterval bounds how stale the comparison of nodes gets when calls are few.
	compareInterval = 50 * time.Millisecond
	// choices is how many substitutes are compared for one call.
	choices = 3
	// A published share under pacedShare holds only probes, which health-stats has enough calls to pace.
	pacedShare = 0.02
	// maxProbePause bounds the time between probes for a client with few calls.
	maxProbePause = 30 * time.Second
)

// adaptive is round robin that moves a call away from a sick or full node,
// but only to a node with room. docs/balancing.md explains each rule.
type adaptive struct {
	*Balancer
	// average counts the calls to all nodes, and working those to nodes that were not failing.
	average, working health.Average
	harm             health.HarmDetector
	newest           time.Duration // when the newest call that succeeded was sent
	// staleShare is the share of calls that may move to a node whose last answer is stale.
	staleShare float64

	// As of the last comparison:
	substitutes []*node
	// substituteWeights has the static weights of the substitutes, by node. It and records are nil if all weights are equal.
	substituteWeights weightTree
	records           []*health.Record
	slowAt            time.Duration
	sick              int
	compared          time.Duration
	picks             int
}

func (a *adaptive) reset(now time.Duration) {
	a.picks = len(a.nodes) // The next pick compares them.
	a.substituteWeights, a.records = nil, nil
	if a.weighted() {
		a.substituteWeights = newWeightTree(len(a.nodes))
		a.records = lists.Map(a.nodes, func(n *node) *health.Record { return &n.record })
	}
	if a.advice.harm > 0 && !a.limiter.on && now < a.advice.published+capLifetime {
		a.startLimiter(now, health.Harm{Wait: a.advice.harm, Gradual: true})
	}
	a.advice.harm = 0
}

func (a *adaptive) choose(now time.Duration, tried triedNodes) *node {
	// Comparing all nodes once in as many picks keeps the cost of a pick from growing with their number.
	a.picks++
	if a.picks > len(a.nodes) || now-a.compared >= compareInterval {
		a.compare(now)
	}
	if tried.any() {
		if other := a.substitute(now, tried); other != nil {
			return other
		}
		return a.anyUntried(tried)
	}

	n := a.nextInTurn()
	state := a.stateOf(n, now)
	share, _ := a.advised(n, now)
	avoided := state != events.NodeHealthy || share < fullShare
	if !avoided {
		n.probes.reset()
		if !a.limiter.on {
			return n
		}
	}
	other := a.substitute(now, triedNodes{n})
	switch {
	case other == nil:
		return n
	case !isSick(state) && share >= fullShare && !n.busierThan(other):
		return n // A node that is merely busy gives calls only to one that is less so.
	case avoided && (a.probeDue(n, state, now) || !a.mayMove(state, share, other, now)):
		return n
	default:
		return other
	}
}

// stateOf judges a node by this client's own calls.
func (a *adaptive) stateOf(n *node, now time.Duration) events.NodeState {
	switch {
	case n.unanswered > 1 && n.silence(now) > a.longWait(n, now): // One call may be a long poll.
		return events.NodeSilent
	case n.record.Failing(&a.average):
		return events.NodeFailing
	case n.record.Safer(&a.working):
		return events.NodeHealthy
	case n.latency.Mean() > a.slowAt:
		return events.NodeSlow
	case a.full(n, now):
		return events.NodeFull
	default:
		return events.NodeHealthy
	}
}

// full is never true while the limiter is on, as that keeps a queue on purpose.
func (a *adaptive) full(n *node, now time.Duration) bool {
	return !a.limiter.on && n.latency.Exceeds(a.longWait(n, now))
}

// hasRoom reports whether a node may be given another node's call.
func (a *adaptive) hasRoom(n *node, now time.Duration) bool {
	if a.limiter.on {
		return n.silence(now) <= a.limiter.target && n.latency.Within(a.limiter.target*3/2)
	}
	_, advised := a.advised(n, now)
	limit := a.longWait(n, now)
	// With advice at hand, an old answer of the client's own says less than that.
	outdated := a.advice.fresh(now) && n.open == 0 && now-n.sent > time.Second
	prompt := n.silence(now) <= limit && (outdated || n.latency.Within(limit))
	return advised != events.NodeFull && !isSick(advised) && (prompt || a.awaitsTurn(n))
}

// awaitsTurn reports whether a node of low weight has at most one open call, and would have had another by now among equals.
// One long call must not deny it room until its own turn, which may be a thousand calls away.
func (a *adaptive) awaitsTurn(n *node) bool {
	return n.static < 1 && n.open <= 1 && a.turn-n.lastTurn >= uint(len(a.nodes))
}

// mayMove paces the calls that this client moves by its own judgment, as latency shows a
// queue only after the fact. Those that health-stats asks to move are paced by it.
func (a *adaptive) mayMove(state events.NodeState, advisedShare float64, to *node, now time.Duration) bool {
	chance := 1.0
	switch {
	case a.limiter.on || state == events.NodeHealthy:
	case !to.withinProven():
		chance = 0
	case to.latency.Stale(now):
		chance = a.staleShare
	}
	return chance == 1 || a.random.Float64() < max(chance, 1-advisedShare)
}

// probeDue reports whether an avoided node gets its turn all the same.
func (a *adaptive) probeDue(n *node, state events.NodeState, now time.Duration) bool {
	share, advised := a.advised(n, now)
	if state == events.NodeHealthy || advised == events.NodeReturning || share < pacedShare {
		return n.probes.due(share, a.random)
	}
	if state == events.NodeSilent {
		n.probes.streak = 0
	}
	overdue := now-n.sent > maxProbePause
	if !overdue && !n.probes.due(min(n.probes.share, share), a.random) {
		return false
	}
	floor := health.ProbeShare(len(a.nodes), a.sick, n.static)
	if state == events.NodeFailing {
		floor = max(floor, n.record.FailingShare(&a.average))
	}
	n.probes.backOff(floor)
	return true
}

// substitute returns the least busy of a few substitutes that still have room, or nil.
func (a *adaptive) substitute(now time.Duration, tried triedNodes) *node {
	if len(a.substitutes) == 0 {
		return nil
	}
	if a.weighted() {
		return a.weightedSubstitute(now, tried)
	}
	var best *node
	first := a.random.IntN(len(a.substitutes))
	for i := range min(choices, len(a.substitutes)) {
		n := a.substitutes[(first+i)%len(a.substitutes)]
		if !tried.has(n) && a.hasRoom(n, now) && (best == nil || n.open < best.open) {
			best = n
		}
	}
	return best
}

// weightedSubstitute draws a substitute by its static weight, since the least busy would mostly be the one of lowest
// weight. It draws again if that one is past its proven concurrency.
func (a *adaptive) weightedSubstitute(now time.Duration, tried triedNodes) (n *node) {
	for draws := 0; draws < choices; {
		switch n = a.drawUntried(a.substituteWeights, tried); {
		case n == nil:
			return nil
		case !a.hasRoom(n, now):
			a.substituteWeights.set(n.index, 0)
		case n.withinProven():
			return n
		default:
			draws++
		}
	}
	return n
}

// compare does the work that involves all nodes: it lists the reliable ones with
// room as substitutes, and finds the latency that is slow beside the fastest of those.
func (a *adaptive) compare(now time.Duration) {
	a.compared, a.picks, a.sick, a.substitutes = now, 0, 0, a.substitutes[:0]
	a.slowAt = health.MaxDuration
	a.average.Bound(a.records)
	for _, n := range a.nodes {
		if a.hasRoom(n, now) && !n.record.Unreliable(&a.average) {
			a.substitutes = append(a.substitutes, n)
			a.slowAt = min(a.slowAt, health.SlowAt(n.latency.Mean()))
		}
	}
	a.substitutes = slices.DeleteFunc(a.substitutes, func(n *node) bool { return n.latency.Mean() > a.slowAt })
	if a.weighted() {
		clear(a.substituteWeights)
		for _, n := range a.substitutes {
			a.substituteWeights.set(n.index, n.static)
		}
	}
	for _, n := range a.nodes {
		if isSick(a.stateOf(n, now)) {
			a.sick++
		}
	}
}
