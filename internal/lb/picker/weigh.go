package picker

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// latencyTolerance is how much slower than the best a node may be for free.
	// Means of ten calls differ by about this much by chance.
	latencyTolerance = 1.25
	// silenceTolerance is how many latencies a node may stay silent for free.
	silenceTolerance = 3
	// shunnedAdvice is the share of the best weight below which the fleet is avoiding a node.
	shunnedAdvice = 0.5
	// sweepInterval bounds how stale weights get when calls are few.
	sweepInterval = 50 * time.Millisecond
)

// weigh returns a node's weight, which is always positive.
func (b *Balancer) weigh(n *node, now time.Duration) float64 {
	weight := n.record.Health(now, b.survey) * n.record.Speed(b.tolerated())
	if b.fleet.fresh(now) {
		weight = min(weight, n.advice)
	}
	if b.policy != health.Adaptive {
		return weight
	}

	if allowed, silence := silenceTolerance*max(b.survey.Latency, health.Jitter), n.silence(now); b.survey.Latency > 0 && silence > allowed {
		// A call or two may be long polls, so the node keeps a chance to answer another.
		share := max(float64(allowed)/float64(silence), 1/float64(n.unanswered))
		weight *= share * share * share
	}
	load := float64(1 + n.inFlight)
	if b.shunned(n, now) {
		// A node that the fleet avoids must gain nothing from being idle.
		load = max(load, float64(1+b.busiest))
	}
	return weight / (load * load)
}

// tolerated returns the latency above which a node is slow, or zero if none is known.
func (b *Balancer) tolerated() time.Duration {
	return time.Duration(latencyTolerance * float64(b.survey.Latency))
}

// shunned reports whether the fleet is avoiding a node.
func (b *Balancer) shunned(n *node, now time.Duration) bool {
	return b.fleet.fresh(now) && n.advice < shunnedAdvice
}

// peers returns the records that set the standard of health, which hold until it
// is next called. A node that the fleet avoids looks sound to a client that does
// not call it, so it counts only if this client has seen it work.
func (b *Balancer) peers(now time.Duration) []*health.Record {
	b.records = b.records[:0]
	for _, n := range b.nodes {
		if b.policy != health.Adaptive || !b.shunned(n, now) || n.record.Latency() > 0 {
			b.records = append(b.records, &n.record)
		}
	}
	return b.records
}

// admits reports whether a node is under its concurrency limit.
func (b *Balancer) admits(n *node) bool {
	switch b.policy {
	case health.Essay:
		return n.inFlight < n.vegas.limit
	case health.Essay2019:
		return true
	default:
		return n.gauge.Admits(n.inFlight)
	}
}

// reweigh brings one node's weight up to date.
func (b *Balancer) reweigh(n *node, now time.Duration) {
	if n.index != removed {
		b.weights.set(n.index, b.weigh(n, now))
	}
}

// sweepIfDue sweeps once in as many picks as there are nodes, which keeps the
// cost of a pick from growing with their number.
func (b *Balancer) sweepIfDue(now time.Duration) {
	if b.outdated || b.unswept >= len(b.nodes) || now-b.swept >= sweepInterval {
		b.sweep(now)
	}
}

// sweep does the work that involves all nodes: it ages their evidence, compares
// them and weighs them afresh.
func (b *Balancer) sweep(now time.Duration) {
	rationed, prompt := b.survey.Retention(now-b.swept, b.unswept), health.RetentionByTime(now-b.swept)
	b.swept, b.unswept, b.outdated, b.busiest = now, 0, false, 0
	for _, n := range b.nodes {
		// The fleet rations the probes, except of a node that only this client cannot reach.
		if cutOff := n.record.Dead() && n.advice >= shunnedAdvice; b.fleet.fresh(now) && !cutOff {
			n.record.Forget(prompt)
		} else {
			n.record.Forget(rationed)
		}
		b.busiest = max(b.busiest, n.inFlight)
	}
	if elapsed := now - b.gauged; elapsed >= health.Period {
		b.gauged = now
		for _, n := range b.nodes {
			n.updateGauge(now, elapsed, b.timeout)
		}
	}
	b.survey = health.NewSurvey(b.peers(now))
	b.weights.fill(len(b.nodes), func(i int) float64 { return b.weigh(b.nodes[i], now) })
}
