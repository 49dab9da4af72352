package picker

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// The share of calls that move on stale evidence starts at firstStaleShare, grows by staleGrowth with each success, and
	// is halved by a full node. So a crowd of quiet clients, which each hear of a queue late, moves its load slowly.
	firstStaleShare, staleGrowth = 0.2, 0.04
	// provenFade is the part of a node's proven concurrency that outlasts a success.
	provenFade = 0.98
)

func (a *adaptive) ended(now time.Duration, c endedCall) {
	n, sent := c.node, now-c.latency
	ofPastOverload := a.limiter.on && sent < a.limiter.started
	ofPastHang := c.outcome == health.Timeout && n.hangs.ResumedSince(sent)
	if ofPastOverload || ofPastHang {
		return
	}
	counts := health.CountsOf(c.outcome)
	if !n.record.Failing(&a.average) {
		a.working.Add(counts)
	}
	n.record.Add(counts)
	a.average.Add(counts)
	switch c.outcome {
	case health.Success:
		n.hangs.Answered(now)
		a.succeeded(now, c)
	case health.Failure:
		n.hangs.Answered(now)
		a.failed(now, c)
	case health.Timeout:
		n.latency.AddTimeout(now)
		a.failed(now, c)
	default:
		if c.answered {
			a.limiter.succeeded(now, c.latency) // A 404 shows the queue as well as a success does.
		}
	}
}

func (a *adaptive) succeeded(now time.Duration, c endedCall) {
	n := c.node
	if c.untimed {
		n.probes.answered(n.record.Failing(&a.average) || !a.full(n, now) && n.latency.Mean() <= a.slowAt)
		a.paceMoves(n, false)
		return
	}
	n.latency.Add(now, c.latency, 1, a.sick > 0 || a.limiter.on)
	full := a.full(n, now)
	n.probes.answered(n.record.Failing(&a.average) || !full && c.latency <= a.slowAt)

	n.provenOpen *= provenFade
	if c.latency <= a.longWait(n, now)*3/4 {
		n.provenOpen = max(n.provenOpen, float64(c.open))
	}
	a.paceMoves(n, full)

	a.newest = max(a.newest, now-c.latency)
	a.harm.AddSuccesses(now, c.latency, 1)
	a.limiter.succeeded(now, c.latency)
}

// paceMoves revises staleShare after a success.
func (a *adaptive) paceMoves(n *node, full bool) {
	switch {
	case a.sick == 0:
		a.staleShare = firstStaleShare
	case full && n.latency.Mean() <= a.slowAt:
		a.staleShare /= 2
	default:
		a.staleShare = min(a.staleShare+staleGrowth, 1)
	}
}

func (a *adaptive) failed(now time.Duration, c endedCall) {
	c.node.probes.answered(false)
	a.limiter.failed(now, c.latency)
	// A call that a later one has overtaken did not fail in a queue.
	if !health.IsLate(c.latency, a.base(c.node, now)) || now-c.latency < a.newest {
		return
	}
	if harm, ok := a.harm.AddLate(now, c.latency, 1, c.outcome == health.Timeout); ok {
		a.startLimiter(now, harm)
	}
}

func (a *adaptive) startLimiter(now time.Duration, harm health.Harm) {
	base := harm.Wait
	for _, n := range a.nodes {
		harm.Calls += n.open
		if own := a.base(n, now); own > 0 {
			base = min(base, own)
		}
	}
	if base == harm.Wait || !a.limiter.start(now, harm, base, a.harm.Gap()) {
		return
	}
	// Overload fails the calls of sound nodes too.
	a.average, a.working = health.Average{}, health.Average{}
	for _, n := range a.nodes {
		n.record = health.Record{}
	}
}
