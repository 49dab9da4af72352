package sim

import (
	"math"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// oracle sees the true state of every node. It takes the lowest error rate and
// then the shortest wait, among nodes with a short line. It is a yardstick, not
// a strict bound.
type oracle struct{ *world }

func (oracle) setNodes([]int)             {}
func (oracle) done(*call, health.Outcome) {}

func (o oracle) pick(c *call) bool {
	const maxLine = 40
	bestErrors, bestWait := 1.0, 0.0
	first := o.random.IntN(len(o.members))
	for i := range o.members {
		node := o.members[(first+i)%len(o.members)]
		s, state := &o.servers[node], o.fault(node, o.now)
		if state.down || state.hung || o.now < s.downUntil || o.cutOff(c, state) || len(s.line) >= maxLine {
			continue
		}
		errors := state.errors + state.rejects
		wait := max(state.slowdown, 1) * max(float64(s.inbound+s.busy+len(s.line)+1)/float64(o.Workers), 1)
		if errors < bestErrors || errors == bestErrors && wait < bestWait {
			c.node, bestErrors, bestWait = node, errors, wait
		}
	}
	return bestErrors < 1
}

type roundRobin struct {
	*world
	turn int
}

func newRoundRobin(w *world) *roundRobin { return &roundRobin{world: w, turn: w.random.IntN(w.Nodes)} }

func (*roundRobin) setNodes([]int)             {}
func (*roundRobin) done(*call, health.Outcome) {}

func (r *roundRobin) pick(c *call) bool {
	r.turn++
	c.node = r.members[r.turn%len(r.members)]
	return true
}

// leastOutstanding takes the node with the fewest open calls, at random among equals.
type leastOutstanding struct {
	*world
	pending []int
}

func newLeastOutstanding(w *world) client {
	return &leastOutstanding{world: w, pending: make([]int, len(w.servers))}
}

func (*leastOutstanding) setNodes([]int)                   {}
func (l *leastOutstanding) done(c *call, _ health.Outcome) { l.pending[c.node]-- }

func (l *leastOutstanding) pick(c *call) bool {
	fewest, equals := math.MaxInt, 0
	for _, node := range l.members {
		if l.pending[node] < fewest {
			fewest, equals = l.pending[node], 0
		}
		if l.pending[node] == fewest {
			if equals++; l.random.IntN(equals) == 0 {
				c.node = node
			}
		}
	}
	l.pending[c.node]++
	return true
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
	pending int
}

func (p *peak) observe(now, latency time.Duration) {
	const decayTime = 10 * time.Second
	p.latency += (float64(latency) - p.latency) * health.Blend(now-p.updated, decayTime)
	p.latency, p.updated = max(p.latency, float64(latency)), now
}

func (p *peak) cost(now time.Duration) float64 {
	p.observe(now, 0)
	if p.latency == 0 && p.pending > 0 {
		return float64(time.Hour) + float64(p.pending) // Untried, with a call open.
	}
	return p.latency * float64(p.pending+1)
}

func newPeakEWMA(w *world) client { return &peakEWMA{world: w, peaks: make([]peak, len(w.servers))} }

func (*peakEWMA) setNodes([]int) {}

func (p *peakEWMA) pick(c *call) bool {
	count := len(p.members)
	i := p.random.IntN(count)
	c.node = p.members[i]
	if other := p.members[(i+1+p.random.IntN(count-1))%count]; p.peaks[other].cost(p.now) < p.peaks[c.node].cost(p.now) {
		c.node = other
	}
	p.peaks[c.node].pending++
	return true
}

func (p *peakEWMA) done(c *call, _ health.Outcome) {
	p.peaks[c.node].pending--
	p.peaks[c.node].observe(p.now, p.now-c.started)
}

// ejection is round robin with Envoy's timings for ejecting a node after
// failures in a row. Up to half the nodes may be out.
type ejection struct {
	*roundRobin
	suspects []suspect
}

type suspect struct {
	streak, ejections int
	outUntil          time.Duration
}

func newEjection(w *world) client {
	return &ejection{roundRobin: newRoundRobin(w), suspects: make([]suspect, len(w.servers))}
}

func (e *ejection) pick(c *call) bool {
	for e.roundRobin.pick(c); e.now < e.suspects[c.node].outUntil; {
		e.roundRobin.pick(c)
	}
	return true
}

func (e *ejection) done(c *call, outcome health.Outcome) {
	const streak, baseTime, maxTime, sweep = 5, 30 * time.Second, 300 * time.Second, 10 * time.Second
	s := &e.suspects[c.node]
	if s.streak++; outcome == health.Success || e.now < s.outUntil {
		s.streak = 0
	}
	if s.streak < streak {
		return
	}
	out := 0
	for _, node := range e.members {
		if e.now < e.suspects[node].outUntil {
			out++
		}
	}
	if 2*(out+1) <= len(e.members) {
		s.streak = 0
		s.ejections++
		s.outUntil = (e.now + min(time.Duration(s.ejections)*baseTime, maxTime) + sweep).Truncate(sweep)
	}
}
