package picker

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// capLifetime is shorter than that of weights, as an outdated cap refuses calls that could succeed.
	capLifetime = 6 * health.Period

	// stallTolerance is how many latencies of silence make a node's calls stalled.
	stallTolerance = 6
	// minStall outlasts a hiccup of a busy machine, which holds up all calls at once.
	minStall = 10 * health.Jitter
	// wideSpread has a node's fastest call reported apart once it beats the mean
	// by this part of the timeout, which is half the delay that brings on a limit.
	wideSpread = 8
	// minAdvice keeps every node in use, as a last resort, whatever the weights say.
	minAdvice = 1e-6
)

// fleet is a balancer's side of the exchange with health-stats.
type fleet struct {
	weightsExpire, capExpires time.Duration
	admit                     float64
	latency                   time.Duration
	offered                   int // picks since the last summary
}

func (f *fleet) fresh(now time.Duration) bool  { return now < f.weightsExpire }
func (f *fleet) capped(now time.Duration) bool { return now < f.capExpires }

// Summarize returns the outcomes since it was last called, and whether there is
// anything to tell. It is due once a [health.Period].
//
// Calls only add to counters, so they neither wait for a summary to be sent nor
// use more memory when none is collected.
func (b *Balancer) Summarize() (events.Outcomes, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.clock()
	usual := b.survey.Latency
	if b.fleet.fresh(now) {
		usual = max(usual, b.fleet.latency)
	}

	summary := events.Outcomes{Offered: b.fleet.offered, TimeoutMS: health.Milliseconds(min(b.timeout, health.MaxDuration))}
	b.fleet.offered = 0
	for _, n := range b.nodes {
		stalled := 0
		if usual > 0 && n.silence(now) > max(stallTolerance*usual, minStall) {
			stalled, n.stalled = n.unanswered-n.stalled, n.unanswered
		}
		if stalled == 0 && n.unreported == (tally{}) {
			continue
		}
		if t := &n.unreported; t.successes > 1 && t.meanLatency()-t.fastest > b.timeout/wideSpread {
			// A quick call shows that there is no queue, which a mean would hide.
			summary.Nodes = append(summary.Nodes, events.NodeOutcomes{Upstream: n.address, Successes: 1, LatencyMS: health.Milliseconds(t.fastest)})
			t.successes, t.latency = t.successes-1, t.latency-t.fastest
		}
		summary.Nodes = append(summary.Nodes, events.NodeOutcomes{
			Upstream:  n.address,
			Successes: n.unreported.successes,
			Failures:  n.unreported.failures,
			Timeouts:  n.unreported.timeouts,
			Ignored:   n.unreported.ignored,
			Stalled:   stalled,
			LatencyMS: health.Milliseconds(n.unreported.meanLatency()),
		})
		n.unreported = tally{}
	}
	return summary, summary.Offered > 0 || len(summary.Nodes) > 0
}

// Follow takes in weights that were published age ago. They hold until they are
// replaced or [health.WeightsLifetime] old, and never change which nodes there are.
// Weights that make no sense are passed over.
func (b *Balancer) Follow(weights events.Weights, age time.Duration) {
	split := weights.Nodes
	capped := weights.Cap != nil && weights.Cap.Admit > 0 && weights.Cap.Admit < 1
	if capped {
		split = weights.Cap.Nodes
	}
	highest := highestWeight(split)
	if highest == 0 || age >= health.WeightsLifetime {
		return
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	published := b.clock() - max(age, 0)
	b.fleet.weightsExpire, b.fleet.capExpires = published+health.WeightsLifetime, 0
	if capped {
		b.fleet.capExpires, b.fleet.admit = published+capLifetime, weights.Cap.Admit
	}
	b.fleet.latency = 0
	if weights.LatencyMS > 0 {
		b.fleet.latency = health.FromMilliseconds(min(weights.LatencyMS, health.Milliseconds(b.timeout)))
	}
	for _, n := range b.nodes {
		n.advice = 1
	}
	for _, w := range split {
		if n := b.byAddress[w.Upstream]; n != nil {
			n.advice = max(w.Weight/highest, minAdvice)
		}
	}
	b.outdated = true
}

// highestWeight returns zero unless all weights lie between 0 and 1.
func highestWeight(split []events.NodeWeight) float64 {
	highest := 0.0
	for _, w := range split {
		if valid := w.Weight >= 0 && w.Weight <= 1; !valid {
			return 0
		}
		highest = max(highest, w.Weight)
	}
	return highest
}
