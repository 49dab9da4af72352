package picker

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

// capLifetime is shorter than that of weights, as an outdated cap refuses calls that could succeed.
const capLifetime = 6 * health.Period

// fullShare is all of a node's own calls, less rounding.
const fullShare = 0.99

// advice is what health-stats last published of the whole service.
type advice struct {
	published, expires time.Duration
	base               time.Duration // the fastest node's latency with no queue, or zero
	harm               time.Duration // how long calls wait before they fail, or zero
	admit              float64       // the cap, or zero
}

func (a *advice) fresh(now time.Duration) bool { return now < a.expires }

// Follow takes in weights that were published age ago. They hold until they are
// replaced or [health.WeightsLifetime] old, and change neither the nodes nor their static weights.
// Weights that make no sense are passed over.
func (b *Balancer) Follow(weights events.Weights, age time.Duration) {
	split := weights.Nodes
	capped := weights.Cap != nil && weights.Cap.Admit > 0 && weights.Cap.Admit < 1
	if capped && len(weights.Cap.Nodes) > 0 {
		split = weights.Cap.Nodes
	}
	shares := health.Shares(split)
	if shares == nil || age >= health.WeightsLifetime {
		return
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.clock.Now()
	published := now - max(age, 0)
	b.advice = advice{
		published: published, expires: published + health.WeightsLifetime,
		base: health.FromMilliseconds(weights.LatencyMS), harm: health.FromMilliseconds(weights.HarmMS),
	}
	if capped {
		b.advice.admit = weights.Cap.Admit
	}
	for _, n := range b.nodes {
		n.wasAvoided, n.advisedShare, n.advisedState = n.advisedShare < fullShare, 1, events.NodeHealthy
	}
	for i, w := range split {
		if n := b.byAddress.Find(w.Upstream); n != nil {
			n.advisedShare, n.advisedState = shares[i], w.State
			if n.wasAvoided && n.advisedShare >= fullShare && !isSick(w.State) {
				n.probes.credit = 1 // Other clients have seen it heal, so this one need not wait to find out.
			}
		}
	}
	b.policy.reset(now)
}

// advised returns a node's published share and state, or those of a healthy node if they are too old.
func (b *Balancer) advised(n *node, now time.Duration) (float64, events.NodeState) {
	if !b.advice.fresh(now) {
		return 1, events.NodeHealthy
	}
	return n.advisedShare, n.advisedState
}

// base returns a node's latency with no queue, or zero if that is unknown. Only
// health-stats can tell that it has risen while clients are moving load.
func (b *Balancer) base(n *node, now time.Duration) time.Duration {
	if !b.advice.fresh(now) {
		return n.latency.Base()
	}
	return max(n.latency.Base(), b.advice.base)
}

// longWait returns how long a call may take before that is unusual for its node.
func (b *Balancer) longWait(n *node, now time.Duration) time.Duration {
	return health.LongWait(b.base(n, now))
}

func isSick(state events.NodeState) bool {
	return state == events.NodeFailing || state == events.NodeSilent || state == events.NodeSlow
}
