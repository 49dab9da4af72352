package picker

import (
	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// stallFactor times a long wait is how long a node must be silent for its calls to be reported as stalled.
	stallFactor = 3
	// minStall outlasts a hiccup of a busy machine, which holds up all calls at once.
	minStall = 10 * health.Jitter
)

// Summarize returns the outcomes since it was last called, and whether there is
// anything to tell. It is due once a [health.Period].
//
// Calls only add to counters, so they neither wait for a summary to be sent nor
// use more memory when none is collected.
func (b *Balancer) Summarize() (events.Outcomes, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.clock.Now()
	summary := events.Outcomes{Offered: b.offered, Held: b.overLimit, TimeoutMS: health.Milliseconds(min(b.timeout, health.MaxDuration))}
	b.offered, b.overLimit = 0, 0
	for _, n := range b.nodes {
		stalled := 0
		if n.silence(now) > max(stallFactor*b.longWait(n, now), minStall) {
			stalled, n.stalled = n.unanswered-n.stalled, n.unanswered
		}
		if stalled > 0 || n.unreported != (health.Report{}) {
			outcomes := n.unreported.Outcomes(n.address)
			outcomes.Stalled, n.unreported = stalled, health.Report{}
			summary.Nodes = append(summary.Nodes, outcomes)
		}
	}
	return summary, summary.Offered > 0 || len(summary.Nodes) > 0
}
