package aggregate

import (
	"cmp"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// A follower of weights cannot see a queue, and acts up to a second late. So a node is given
	// at most maxStep above the share that it has now, and that allowance grows by rampStep a tick.
	maxStep, rampStep = 0.15, 0.025
	// Both are slowRamp times smaller for slowRampTime after moved load has filled a node, or calls were harmed.
	slowRamp, slowRampTime = 5, 30 * time.Second
	// safeLoad is the load that any node can take at once, as a share of what one worker can serve.
	safeLoad = 0.6

	// A quiet service gets a probe in probeTime, as long as that is under [health.MaxProbeShare].
	probeTime = 10 * time.Second

	// essayRise is how much a weight of the essay's policies may grow in a tick, counted from
	// at least essayRiseFrom. It has a few calls probe a node, and not every client at once.
	essayRise, essayRiseFrom = 2, 0.005
)

// baseline is what a service's nodes are judged against in one tick.
type baseline struct {
	average, working *health.Average // of all nodes, and of those that are neither failing nor silent
	usual, slowAt    time.Duration
	nodes, avoided   int
	evenRate         float64 // an even share of the calls of one second
}

func newBaseline(nodes []*node, average, working *health.Average, callsPerSecond float64) baseline {
	avoided := 0
	for _, n := range nodes {
		if n.wanted < 1 {
			avoided++
		}
	}
	// The median, as chasing the one fastest node would swing the load back and forth.
	usual := median(nodes, func(n *node) time.Duration {
		if n.fault(average) != events.NodeHealthy {
			return 0
		}
		return n.latency.Mean()
	})
	const minRate = 0.001
	evenRate := max(callsPerSecond/float64(len(nodes)), minRate)
	return baseline{
		average: average, working: working, usual: usual, slowAt: health.SlowAt(usual),
		nodes: len(nodes), avoided: avoided, evenRate: evenRate,
	}
}

// ownCalls returns the calls of one tick that a node's static weight gives it.
func (b baseline) ownCalls(n *node) float64 { return b.evenRate * n.static * health.Period.Seconds() }

// probeShare returns the share that a node keeps while it is avoided.
func (b baseline) probeShare(n *node) float64 {
	return min(max(health.ProbeShare(b.nodes, b.avoided, n.static), 1/(probeTime.Seconds()*b.evenRate*n.static)), health.MaxProbeShare)
}

// overfilled reports whether the node has been full for two ticks, with moved load in the first.
func (n *node) overfilled() bool {
	return n.state == events.NodeFull && n.wasFull && n.hadExtra
}

// updateAllowed revises the most that a node may be given.
func (n *node) updateAllowed(peers baseline, slowly bool) {
	const noticeable = 1.02
	if !n.wasFull {
		n.hadExtra = n.share > noticeable
	}
	if n.state != events.NodeHealthy || n.record.Unreliable(peers.average) {
		n.allowed = 1
		return
	}
	// In steps of its own share, a node of low weight would need minutes to stand in for the others.
	pace := 1 / min(n.static, 1)
	if slowly {
		pace /= slowRamp
	}
	if n.calls.Successes > 0 {
		n.allowed = min(n.allowed+pace*rampStep, max(n.share, 1)+pace*maxStep)
	}
	if !slowly {
		// However few workers a node has, it has one.
		busyWorkers := peers.ownCalls(n) * float64(cmp.Or(n.latency.Base(), peers.usual, health.Jitter)) / float64(health.Period)
		n.allowed = max(n.allowed, safeLoad/busyWorkers)
	}
}

// moveLoad gives each node its own calls, less what is moved from sick nodes to those with room for it.
func moveLoad(nodes []*node, weighted bool) {
	surplus, room := 0.0, 0.0
	for _, n := range nodes {
		n.allowed = min(n.allowed, float64(len(nodes))/n.static)
		surplus += (1 - n.wanted) * n.static
		room += (n.allowed - 1) * n.static
	}
	moved, level := min(surplus, room), 0.0
	if weighted && moved > 0 {
		level = commonExtra(nodes, moved)
	}
	for _, n := range nodes {
		n.share = 1
		switch {
		case moved <= 0:
		case weighted:
			n.share += min(n.allowed-1, level) - moved*(1-n.wanted)/surplus
		default:
			n.share += moved * ((n.allowed-1)/room - (1-n.wanted)/surplus)
		}
	}
}

// commonExtra returns the share that each node must add, as far as it is allowed to, for all to take the moved load.
// So the nodes with room keep the ratios of their static weights.
func commonExtra(nodes []*node, moved float64) (extra float64) {
	left := float64(len(nodes)) // the sum of the static weights that are still to come
	for _, n := range slices.SortedFunc(slices.Values(nodes), func(a, b *node) int { return cmp.Compare(a.allowed, b.allowed) }) {
		if extra = moved / left; extra <= n.allowed-1 {
			break
		}
		moved, left = moved-(n.allowed-1)*n.static, left-n.static
	}
	return extra
}

// weighByEssay gives each node the weight of its own success rate.
func weighByEssay(nodes []*node, now time.Duration) {
	for _, n := range nodes {
		n.share = min(n.rate.Weight(now, len(nodes)), essayRise*max(n.share, essayRiseFrom))
	}
}
