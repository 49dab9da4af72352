package health

import (
	"math"
	"time"
)

const (
	// budgetShare is the part of the callers' timeout that calls may spend in a queue.
	budgetShare = 4
	// baseRise is how slowly the base latency follows a rise, so that a queue
	// is not taken for the norm. Nothing speaks against following a fall quickly.
	baseRise = 30 * time.Second
	baseFall = 2 * time.Second
	// calmTime is how long a node must go without a queue for its limit to be
	// lifted. It outlasts the dip that follows the first cut.
	calmTime = 4 * time.Second
	// slack calls always pass a limit, or throughput could never rise from zero.
	slack = 2
)

// Reading is what one node did since the last reading.
type Reading struct {
	Elapsed time.Duration
	// Answers counts the calls that did not time out, Successes among them.
	Answers, Successes int
	// Latency is that of a typical success and Fastest the lowest known, or zero if there was none.
	Latency, Fastest time.Duration
	// Unresponsive is set if the node mostly let its callers time out.
	Unresponsive bool
	// Timeout is how long callers wait.
	Timeout time.Duration
}

// Gauge tells whether calls are queueing at a node, and how many it can serve.
//
// Latency that passes the node's base by more than the budget is taken for a
// queue, unless some calls are still quick, and the node is limited until the
// queue is gone. Delay that turns out not to be a queue, such as the network's,
// becomes the new base.
type Gauge struct {
	lately           lately
	latency, fastest time.Duration // of lately
	base             time.Duration // latency with no queue
	budget           time.Duration
	throughput       Rate
	// idle is the time since the node last answered, and busy the time since it was idle for a timeout.
	idle, busy time.Duration

	limited bool
	calm    time.Duration // how long there has been no queue to speak of
	trial   trial         // zero unless limited
}

// Update takes in a reading. It is due about once a [Period].
func (g *Gauge) Update(r Reading) {
	g.budget = r.Timeout / budgetShare
	g.throughput.Update(r.Answers, r.Elapsed)
	g.idle, g.busy = g.idle+r.Elapsed, g.busy+r.Elapsed
	if r.Answers > 0 {
		g.idle = 0
	} else if g.base == 0 || g.idle > r.Timeout {
		g.busy = 0
	}
	served := r.Successes > 0 && r.Latency > 0
	if served {
		g.learn(r)
	}

	switch {
	case r.Unresponsive:
		g.limited, g.calm, g.trial = true, 0, trial{}
	case served && g.Crowded():
		g.limited, g.calm = g.Overrun(), 0
	case g.calm+r.Elapsed <= calmTime:
		g.calm += r.Elapsed
	default:
		g.limited, g.trial = false, trial{}
	}
}

func (g *Gauge) learn(r Reading) {
	before, crowded := g.latency, g.Crowded()
	g.lately.add(r)
	g.latency, g.fastest = g.lately.latencies()
	// When calls begin, the quick ones come back first, which looks like a growing queue.
	early := g.base == 0 || g.busy < r.Timeout
	// A queue is served all the while it builds, so it gains less than a period in a period.
	stepped := !crowded && g.latency-before > max(g.budget, Period)

	switch {
	case early || stepped || g.limited && g.trial.fails(r.Elapsed, g):
		g.base, g.limited, g.trial = g.latency, false, trial{}
	case g.queue() < 0:
		g.base += time.Duration(float64(g.queue()) * Blend(r.Elapsed, baseFall))
	case !g.limited:
		g.base += time.Duration(float64(min(g.latency-g.base, g.budget/2)) * Blend(r.Elapsed, baseRise))
	}
}

// queue returns how long calls wait. A queue delays them all, so it cannot be
// much longer than the fastest took, even if that came before the queue grew.
// A short queue does come and go between calls, so it is never ruled out.
func (g *Gauge) queue() time.Duration { return min(g.latency-g.base, max(2*g.fastest, g.budget/3)) }

// target is the typical latency to hold a limited node at, with enough of a queue
// to keep it busy. It is lower while the node stays above it, to force the trial.
func (g *Gauge) target() time.Duration {
	unqueued := g.latency - g.queue()
	if g.trial.pressing() {
		return unqueued + g.budget/4
	}
	return unqueued + g.budget/2
}

// Limited reports whether the node has lately been over budget or unresponsive.
func (g *Gauge) Limited() bool { return g.limited }

// Backlog returns the queue when the node last served a call, as a share of the budget.
func (g *Gauge) Backlog() float64 { return float64(max(g.queue(), 0)) / float64(max(g.budget, 1)) }

// Crowded reports whether the node had a queue when it last served a call.
func (g *Gauge) Crowded() bool { return g.queue() > g.budget/4 }

// Overrun reports whether the node is limited, or was over budget when it last served a call.
func (g *Gauge) Overrun() bool { return g.limited || g.queue() > g.budget }

// Throughput returns the node's answers a second.
func (g *Gauge) Throughput() float64 { return float64(g.throughput) }

// Admits reports whether a client may add to the calls it has open at the node.
func (g *Gauge) Admits(inFlight int) bool {
	return !g.limited || float64(inFlight) < max(slack, math.Round(g.Throughput()*g.target().Seconds()))
}

// Allowance returns the calls a second that would bring a limited node to its target latency.
func (g *Gauge) Allowance() float64 {
	// News of a queue is about two periods old, so a sharper correction would overshoot.
	horizon := 4 * max(Period, g.budget)
	return g.Throughput() * max(1+float64(g.target()-g.latency)/float64(horizon), 0.5)
}

// Rate is a number of events a second, averaged over about the last second.
type Rate float64

// Update takes in the events of the time since the last update.
func (r *Rate) Update(count int, elapsed time.Duration) {
	*r += (Rate(float64(count)/elapsed.Seconds()) - *r) * Rate(Blend(elapsed, time.Second))
}

// Blend returns the weight of a new value in an average that spans the given time.
func Blend(elapsed, span time.Duration) float64 {
	return -math.Expm1(-float64(elapsed) / float64(span))
}
