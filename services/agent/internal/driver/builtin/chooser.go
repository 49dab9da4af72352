package builtin

import (
	"slices"
	"sync/atomic"
)

// chooser picks among the nodes of one version of a service, in turn.
// It is safe for concurrent use.
type chooser struct {
	nodes []*node
	// turn outlives the version, or frequent changes would favour the first node.
	turn *atomic.Uint64
}

// newChooser carries on from previous, which is nil for a new service. It must
// leave previous as it is, since the change may yet be refused.
func newChooser(previous *chooser, nodes []*node) *chooser {
	if previous == nil {
		return &chooser{nodes: nodes, turn: new(atomic.Uint64)}
	}
	return &chooser{nodes: nodes, turn: previous.turn}
}

// choose returns a node whose address has not been tried, or nil. It must not block.
func (c *chooser) choose(tried []string) *node {
	first, count := c.turn.Add(1), uint64(len(c.nodes))
	for i := range count {
		if node := c.nodes[(first+i)%count]; !slices.Contains(tried, node.address) {
			return node
		}
	}
	return nil
}
