package aggregate

import (
	"cmp"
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

	// A quiet service gets a probe in probeTime, as long as that is under maxProbeShare.
	probeTime     = 10 * time.Second
	maxProbeShare = 0.05

	// essayRise is how much a weight of the essay's policies may grow in a tick, counted from
	// at least essayRiseFrom. It has a few calls probe a node, and not every client at once.
	essayRise, essayRiseFrom = 2, 0.005
)

// baseline is what a service's nodes are judged against in one tick.
type baseline struct {
	average, working *health.Average // of all nodes, and of those that are neither failing nor silent
	usual, slowAt    time.Duration
	probeShare       float64
	evenCalls        float64 // an even share of the calls of one tick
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
		average: average, working: working, usual: usual, slowAt: health.SlowAt(usual), evenCalls: evenRate * health.Period.Seconds(),
		probeShare: min(max(health.ProbeShare(len(nodes), avoided), 1/(probeTime.Seconds()*evenRate)), maxProbeShare),
	}
}

// overfilled reports whether the node has been full for two ticks, with moved load in the first.
func (n *node) overfilled() bool {
	return n.state == events.NodeFull && n.lastState == events.NodeFull && n.hadExtra
}

// updateAllowed revises the most that a node may be given.
func (n *node) updateAllowed(peers baseline, slowly bool) {
	const noticeable = 1.02
	if n.lastState != events.NodeFull {
		n.hadExtra = n.share > noticeable
	}
	if n.state != events.NodeHealthy || n.record.Unreliable(peers.average) {
		n.allowed = 1
		return
	}
	pace := 1.0
	if slowly {
		pace /= slowRamp
	}
	if n.calls.Successes > 0 {
		n.allowed = min(n.allowed+pace*rampStep, max(n.share, 1)+pace*maxStep)
	}
	if !slowly {
		// However few workers a node has, it has one.
		busyWorkers := peers.evenCalls * float64(cmp.Or(n.latency.Base(), peers.usual, health.Jitter)) / float64(health.Period)
		n.allowed = max(n.allowed, safeLoad/busyWorkers)
	}
}

// moveLoad gives each node an even share, less what is moved from sick nodes to those with room for it.
func moveLoad(nodes []*node) {
	surplus, room := 0.0, 0.0
	for _, n := range nodes {
		n.allowed = min(n.allowed, float64(len(nodes)))
		surplus += 1 - n.wanted
		room += n.allowed - 1
	}
	moved := min(surplus, room)
	for _, n := range nodes {
		n.share = 1
		if moved > 0 {
			n.share += moved * ((n.allowed-1)/room - (1-n.wanted)/surplus)
		}
	}
}

// weighByEssay gives each node the weight of its own success rate.
func weighByEssay(nodes []*node, now time.Duration) {
	for _, n := range nodes {
		n.share = min(n.rate.Weight(now, len(nodes)), essayRise*max(n.share, essayRiseFrom))
	}
}
