package health

import "github.com/ballast-lb/ballast/events"

// DefaultWeight is the static weight of a node that states none.
const DefaultWeight = 100

// Node is a member of a service, as the picker and the aggregator are given it.
type Node struct {
	// Address names the node in picks, reports and weights.
	Address string
	// Weight is the static weight, or [DefaultWeight] unless positive. A node that must get no calls is not a member.
	Weight int
}

// NodesAt returns a node for each address.
func NodesAt(addresses ...string) []Node {
	nodes := make([]Node, len(addresses))
	for i, address := range addresses {
		nodes[i] = Node{Address: address}
	}
	return nodes
}

// NodeOf returns the node that a published weight is about.
func NodeOf(published events.NodeWeight) Node {
	return Node{Address: published.Upstream, Weight: published.StaticWeight}
}

// StaticWeight returns the node's weight, which is positive.
func (n Node) StaticWeight() int {
	if n.Weight <= 0 {
		return DefaultWeight
	}
	return n.Weight
}

// MeanWeight returns the mean of the nodes' static weights, and whether those differ.
func MeanWeight[N any](nodes []N, weightOf func(N) int) (mean float64, unequal bool) {
	for _, n := range nodes {
		mean += float64(weightOf(n))
		unequal = unequal || weightOf(n) != weightOf(nodes[0])
	}
	return mean / float64(max(len(nodes), 1)), unequal
}

// Shares returns each node's published weight with its static weight divided out, so that 1 is all of the node's own
// calls and no others. It returns nil unless all weights lie between 0 and 1, and one is positive.
func Shares(published []events.NodeWeight) []float64 {
	total := 0.0
	for _, w := range published {
		if valid := w.Weight >= 0 && w.Weight <= 1; !valid {
			return nil
		}
		total += w.Weight
	}
	if total == 0 {
		return nil
	}
	weightOf := func(w events.NodeWeight) int { return NodeOf(w).StaticWeight() }
	mean, _ := MeanWeight(published, weightOf)
	shares := make([]float64, len(published))
	for i, w := range published {
		shares[i] = w.Weight / total * float64(len(published)) * (mean / float64(weightOf(w)))
	}
	return shares
}
