package picker

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

// removed is the index of a node that is no longer a member.
const removed = -1

// node is one client's view of one node. The balancer's lock guards it.
type node struct {
	address string // never changes
	index   int    // in Balancer.nodes, or removed
	// weight is the static weight, and static the same as a multiple of the service's mean.
	weight int
	static float64

	open int
	// unanswered counts the open calls that began after the node last answered,
	// the first of them at asked. A call that others have overtaken is merely long.
	unanswered  int
	asked, sent time.Duration // sent is when the last call began
	lastTurn    uint          // Balancer.turn at that time

	unreported health.Report
	stalled    int // how many of unanswered have been reported as stalled

	// What health-stats last published: the share, where 1 is the node's own calls, and the state.
	advisedShare float64
	advisedState events.NodeState
	wasAvoided   bool // by the weights before those

	// The adaptive policy's:
	record  health.Record
	latency health.Latency
	hangs   health.HangTracker
	probes  probes
	// provenOpen is how many open calls the node has lately had and still answered promptly.
	provenOpen float64

	// essay is nil under the other policies.
	essay *essayNode
}

func newNode(address string) *node {
	return &node{address: address, advisedShare: 1, probes: probes{share: firstProbeShare}}
}

// Key implements [lists.Keyed].
func (n *node) Key() string { return n.address }

// busierThan reports whether the node has, for its weight, at least as many open calls as the other would with one more.
func (n *node) busierThan(other *node) bool {
	return float64(n.open)*other.static >= float64(other.open+1)*n.static
}

// withinProven reports whether the node's open calls are at most a little more than it has lately answered promptly.
func (n *node) withinProven() bool {
	const growth = 1.1
	return float64(n.open) <= growth*n.provenOpen+1
}

func (n *node) begin(now time.Duration) {
	if n.unanswered == 0 {
		n.asked = now
	}
	n.unanswered++
	n.open++
	n.sent = now
}

func (n *node) end(started time.Duration, answered bool) {
	n.open--
	if answered {
		n.unanswered, n.stalled = 0, 0
	} else if started >= n.asked {
		n.unanswered, n.stalled = max(n.unanswered-1, 0), max(n.stalled-1, 0)
	}
}

// silence returns how long the node has been asked and has not answered.
func (n *node) silence(now time.Duration) time.Duration {
	if n.unanswered == 0 {
		return 0
	}
	return now - n.asked
}
