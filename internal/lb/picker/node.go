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
	health.Node     // never changes
	index       int // in Balancer.nodes, or removed

	open int
	// unanswered counts the open calls that began after the node last answered,
	// the first of them at asked. A call that others have overtaken is merely long.
	unanswered  int
	asked, sent time.Duration // sent is when the last call began

	unreported health.Report
	stalled    int // how many of unanswered have been reported as stalled

	// What health-stats last published: the weight, where 1 is an even share, and the state.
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

	// The essay policies':
	rate  health.SuccessRate
	vegas vegas
}

func newNode(member health.Node) *node {
	return &node{Node: member, advisedShare: 1, probes: probes{share: firstProbeShare}}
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
