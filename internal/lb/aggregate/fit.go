package aggregate

import (
	"cmp"
	"math"
	"slices"
)

const (
	// probeRate is the calls a second that a node is always allowed, so that
	// its throughput can rise from zero.
	probeRate = 5
	// minAdmit bounds the harm of a cap that is wrong.
	minAdmit = 0.1
	// In a tight fleet a node is given only this much more than it has shown it
	// can serve, or the overflow of the others would topple it before it tells.
	crowdedGrowth = 1.05
	calmGrowth    = 1.25
	// An avoided node starts to come back when the others' backlog passes its own by
	// reliefFrom, which is above chance, and is fully back before they are over budget.
	reliefFrom, reliefFull = 0.25, 0.75
)

// ceiling returns the most calls a second that are worth sending to a node.
// A node that has not been over budget is never held below an even share.
func (n *node) ceiling(tight bool, evenRate float64) float64 {
	switch {
	case n.hopeless():
		return probeRate
	case n.gauge.Limited():
		return max(n.gauge.Allowance(), probeRate)
	case !tight:
		return math.Inf(1)
	case n.gauge.Crowded():
		return max(n.gauge.Throughput()*crowdedGrowth, evenRate)
	default:
		return max(n.gauge.Throughput()*calmGrowth, evenRate)
	}
}

// tight reports whether the fleet as a whole is short of capacity.
func tight(nodes []*node) bool {
	crowded, overrun := 0, false
	for _, n := range nodes {
		if n.gauge.Crowded() {
			crowded++
			overrun = overrun || n.gauge.Overrun()
		}
	}
	return overrun && 2*crowded >= len(nodes)
}

// relieve brings avoided nodes back as far as the preferred ones queue for want
// of them. Waiting for a limit is too late for clients that cannot refuse calls.
func relieve(nodes []*node) {
	backlog, total := 0.0, 0.0
	for _, n := range nodes {
		backlog += n.preference * n.gauge.Backlog()
		total += n.preference
	}
	for _, n := range nodes {
		if !n.record.Dead() {
			n.preference = max(n.preference, min((backlog/total-n.gauge.Backlog()-reliefFrom)/(reliefFull-reliefFrom), 1))
		}
	}
}

// hopeless reports whether the node is dead while some other does better.
func (n *node) hopeless() bool { return n.record.Dead() && n.preference < 0.5 }

// fit splits the offered calls by preference, giving no node more than its
// ceiling. It returns the shares, all positive, and the share that fits nowhere.
func fit(nodes []*node, offeredRate float64) (shares []float64, excess float64) {
	offeredRate = max(offeredRate, 1)
	shares = make([]float64, len(nodes))
	order := make([]int, len(nodes))
	unplaced, tight := 0.0, tight(nodes)
	for i, n := range nodes {
		order[i], shares[i] = i, n.ceiling(tight, offeredRate/float64(len(nodes)))/offeredRate
		unplaced += n.preference
	}

	// The nodes that fill up first go first, and leave the rest to the others.
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Compare(shares[a]/nodes[a].preference, shares[b]/nodes[b].preference)
	})
	left, full := 1.0, false
	for _, i := range order {
		preference := nodes[i].preference
		wanted := left * preference / max(unplaced, preference)
		full = shares[i] < wanted
		shares[i] = min(shares[i], wanted)
		left -= shares[i]
		unplaced -= preference
	}
	if !full {
		return shares, 0
	}
	return shares, left
}

// placeExcess finds the excess a place, for clients that cannot refuse it.
//
// Spread evenly it would push every node over the edge. So if one node can do
// less than half of what the best can, that node is given up to save the rest.
func placeExcess(shares []float64, excess float64) {
	if weakest := slices.Min(shares); weakest < slices.Max(shares)/2 {
		shares[slices.Index(shares, weakest)] += excess
	}
}
