package sim

import (
	"math"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

const refuseCall = -1

// chooser is a way to balance that never holds a call.
type chooser interface {
	// choose returns the node for a call, or refuseCall.
	choose(c *call) int
	ended(c *call, outcome health.Outcome)
}

// chooserClient makes a client of a chooser. It tries up to three nodes for a connection, with no budget.
type chooserClient struct {
	*world
	chooser
}

func choosing[C chooser](newChooser func(*world) C) func(*world) client {
	return func(w *world) client { return chooserClient{w, newChooser(w)} }
}

func (chooserClient) setNodes([]int) {}

func (p chooserClient) pick(c *call) {
	node := p.choose(c)
	if node == refuseCall {
		p.refuse(c)
		return
	}
	c.node = node
	p.opened[c.client][node]++
	p.send(c)
}

func (p chooserClient) retry(c *call) bool {
	const maxTries = 3
	p.done(c, health.Failure)
	untried := slices.DeleteFunc(slices.Clone(p.members), func(node int) bool { return node == c.node || c.tries > 1 && node == c.lastNode })
	if c.tries == maxTries || len(untried) == 0 {
		return false
	}
	c.lastNode, c.node = c.node, untried[p.random.IntN(len(untried))]
	p.opened[c.client][c.node]++
	return true
}

func (p chooserClient) done(c *call, outcome health.Outcome) {
	p.opened[c.client][c.node]--
	p.ended(c, outcome)
}

// oracle sees the true state of every node. It takes the lowest error rate and
// then the shortest wait, among nodes with a short queue. It is a yardstick, not
// a strict bound.
type oracle struct{ *world }

func newOracle(w *world) oracle { return oracle{w} }

func (oracle) ended(*call, health.Outcome) {}

func (o oracle) choose(c *call) int {
	const maxQueue = 40
	best, bestErrors, bestWait := refuseCall, 1.0, 0.0
	first := o.random.IntN(len(o.members))
	for i := range o.members {
		node := o.members[(first+i)%len(o.members)]
		s, state := &o.servers[node], o.conditionOf(node)
		if state.hung || state.paused || o.unreachable(c, node) || len(s.queue) >= maxQueue {
			continue
		}
		errors := state.errors + state.rejects + state.hangs
		wait := max(state.slowdown, 1) * max(float64(s.inbound+s.busy+len(s.queue)+1)/float64(o.workers), 1)
		if errors < bestErrors || errors == bestErrors && wait < bestWait {
			best, bestErrors, bestWait = node, errors, wait
		}
	}
	return best
}

type roundRobin struct {
	*world
	turn int
}

func newRoundRobin(w *world) *roundRobin { return &roundRobin{world: w, turn: w.random.IntN(w.nodes)} }

func (*roundRobin) ended(*call, health.Outcome) {}

func (r *roundRobin) choose(*call) int {
	r.turn++
	return r.members[r.turn%len(r.members)]
}

// leastOutstanding takes the node with the fewest open calls, at random among equals.
type leastOutstanding struct{ *world }

func newLeastOutstanding(w *world) leastOutstanding { return leastOutstanding{w} }

func (leastOutstanding) ended(*call, health.Outcome) {}

func (l leastOutstanding) choose(c *call) int {
	open, best, fewest, equals := l.opened[c.client], 0, math.MaxInt, 0
	for _, node := range l.members {
		if open[node] < fewest {
			fewest, equals = open[node], 0
		}
		if open[node] == fewest {
			equals++
			if l.random.IntN(equals) == 0 {
				best = node
			}
		}
	}
	return best
}

// peakEWMA is Finagle's rule: the cheaper of two random nodes, where cost is
// open calls times a latency that jumps to any peak and then decays.
type peakEWMA struct {
	*world
	peaks []peak
}

type peak struct {
	latency float64
	updated time.Duration
}

func (p *peak) observe(now, latency time.Duration) {
	const decayTime = 10 * time.Second
	p.latency += (p.latency - float64(latency)) * math.Expm1(-float64(now-p.updated)/float64(decayTime))
	p.latency, p.updated = max(p.latency, float64(latency)), now
}

func newPeakEWMA(w *world) *peakEWMA { return &peakEWMA{world: w, peaks: make([]peak, len(w.servers))} }

func (p *peakEWMA) cost(client, node int) float64 {
	peak, open := &p.peaks[node], float64(p.opened[client][node])
	peak.observe(p.now, 0)
	if peak.latency == 0 && open > 0 {
		return float64(time.Hour) + open // Untried, with a call open.
	}
	return peak.latency * (open + 1)
}

func (p *peakEWMA) choose(c *call) int {
	count := len(p.members)
	i := p.random.IntN(count)
	one, other := p.members[i], p.members[(i+1+p.random.IntN(count-1))%count]
	if p.cost(c.client, other) < p.cost(c.client, one) {
		return other
	}
	return one
}

func (p *peakEWMA) ended(c *call, _ health.Outcome) { p.peaks[c.node].observe(p.now, p.now-c.sentAt) }

// ejection is round robin with Envoy's timings for ejecting a node after
// failures in a row. Up to half the nodes may be out.
type ejection struct {
	*roundRobin
	candidates []ejectionCandidate
}

type ejectionCandidate struct {
	streak, ejections int
	outUntil          time.Duration
}

func newEjection(w *world) *ejection {
	return &ejection{roundRobin: newRoundRobin(w), candidates: make([]ejectionCandidate, len(w.servers))}
}

func (e *ejection) choose(c *call) int {
	for {
		if node := e.roundRobin.choose(c); e.now >= e.candidates[node].outUntil {
			return node
		}
	}
}

func (e *ejection) ended(c *call, outcome health.Outcome) {
	const streak, baseTime, maxTime, sweep = 5, 30 * time.Second, 300 * time.Second, 10 * time.Second
	s := &e.candidates[c.node]
	s.streak++
	if outcome == health.Success || outcome == health.Ignored || e.now < s.outUntil {
		s.streak = 0
	}
	if s.streak < streak {
		return
	}
	out := 0
	for _, node := range e.members {
		if e.now < e.candidates[node].outUntil {
			out++
		}
	}
	if 2*(out+1) <= len(e.members) {
		s.streak = 0
		s.ejections++
		s.outUntil = (e.now + min(time.Duration(s.ejections)*baseTime, maxTime) + sweep).Truncate(sweep)
	}
}
