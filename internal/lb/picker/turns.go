package picker

import "github.com/ballast-lb/ballast/internal/lb/health"

// shareTurns shares out the turns by the nodes' static weights.
func (b *Balancer) shareTurns() {
	mean, unequal := health.MeanWeight(b.nodes, func(n *node) int { return n.weight })
	for _, n := range b.nodes {
		n.static = float64(n.weight) / mean
	}
	b.turns = nil
	if unequal {
		b.turns = newWeightTree(len(b.nodes))
		b.turns.fill(len(b.nodes), func(i int) float64 { return b.nodes[i].static })
	}
}

// weighted reports whether the static weights differ.
func (b *Balancer) weighted() bool { return b.turns != nil }

// nextInTurn returns the node whose turn it is. There must be a node.
func (b *Balancer) nextInTurn() *node {
	b.turn++
	if !b.weighted() {
		return b.nodes[b.turn%uint(len(b.nodes))]
	}
	// The fractions of the golden ratio's multiples spread evenly from 0 to 1. So any run of turns is within a few calls
	// of the weights, and there is no schedule to start again when those change.
	const goldenFraction = 0x9E3779B97F4A7C15
	return b.nodes[b.turns.draw(float64((uint64(b.turn)*goldenFraction)>>11)/(1<<53))]
}

// anyUntried returns a node for a retry, or nil. It takes no turn, which would give the first tries an uneven spread.
func (b *Balancer) anyUntried(tried triedNodes) *node {
	if b.weighted() {
		return b.drawUntried(b.turns, tried)
	}
	first := b.random.IntN(len(b.nodes))
	for i := range min(len(b.nodes), len(tried)+1) {
		if n := b.nodes[(first+i)%len(b.nodes)]; !tried.has(n) {
			return n
		}
	}
	return nil
}

// drawUntried draws a node by the weights in a tree, or returns nil if only tried nodes have any.
func (b *Balancer) drawUntried(weights weightTree, tried triedNodes) (drawn *node) {
	var kept [len(tried)]float64
	for i, n := range tried {
		if n != nil && n.index != removed {
			kept[i] = weights.get(n.index)
			weights.set(n.index, 0)
		}
	}
	if weights.total() > 0 {
		drawn = b.nodes[weights.draw(b.random.Float64())]
	}
	for i, weight := range kept {
		if weight > 0 {
			weights.set(tried[i].index, weight)
		}
	}
	return drawn
}
