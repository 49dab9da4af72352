package haproxy

import (
	"math"
	"net/netip"
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// serverWeights returns each endpoint's static weight times its health, in HAProxy's range. An endpoint that several
// nodes share gets the first one's.
func (s *renderedService) serverWeights() map[netip.AddrPort]int {
	var endpoints []netip.AddrPort
	var shares []int
	for _, node := range s.Nodes {
		for _, endpoint := range node.Endpoints {
			if s.nodeAt[endpoint] == node.Address {
				endpoints, shares = append(endpoints, endpoint), append(shares, node.Weight*s.health(endpoint))
			}
		}
	}
	byEndpoint := make(map[netip.AddrPort]int, len(endpoints))
	for i, weight := range fitWeights(shares) {
		byEndpoint[endpoints[i]] = weight
	}
	return byEndpoint
}

func (s *renderedService) hasStaticWeights() bool {
	return slices.ContainsFunc(s.Nodes, func(node driver.Node) bool { return node.Weight != lbr.DefaultWeight })
}

// healthByEndpoint is for a user's templates, whose upstreams are endpoints. They multiply it by the static weights.
func (s *renderedService) healthByEndpoint() weights.Weights {
	byEndpoint := weights.Weights{}
	for endpoint := range s.nodeAt {
		byEndpoint[endpoint.String()] = s.health(endpoint)
	}
	return byEndpoint
}

func (s *renderedService) health(endpoint netip.AddrPort) int {
	if s.unreachable[endpoint] {
		return 1
	}
	return s.Weights.Of(s.nodeAt[endpoint])
}

// fitWeights returns the weights from 1 to [maxWeight] that split calls most nearly as the shares do. Where it can, it
// gives a sound node of the default weight 100, so that one node's change leaves the others' weights alone.
func fitWeights(shares []int) []int {
	usual := func(share int) bool { return share%lbr.DefaultWeight == 0 && share <= lbr.DefaultWeight*maxWeight }
	if !slices.ContainsFunc(shares, func(share int) bool { return !usual(share) }) {
		return scaleWeights(shares, 1.0/lbr.DefaultWeight)
	}
	var best []int
	leastError, highest := math.Inf(1), float64(slices.Max(shares))
	// A highest weight below the maximum can leave less to rounding: 950 to 5 is 190 to 1.
	for top := maxWeight; top >= maxWeight/2; top-- {
		scaled := scaleWeights(shares, float64(top)/highest)
		if e := splitError(shares, scaled); e < leastError {
			best, leastError = scaled, e
		}
	}
	return best
}

func scaleWeights(shares []int, factor float64) []int {
	scaled := make([]int, len(shares))
	for i, share := range shares {
		scaled[i] = max(int(math.Round(float64(share)*factor)), 1)
	}
	return scaled
}

// splitError sums how far each server's fraction of calls is from the wanted one.
func splitError(wanted, got []int) (sum float64) {
	var wantedTotal, gotTotal float64
	for i := range wanted {
		wantedTotal, gotTotal = wantedTotal+float64(wanted[i]), gotTotal+float64(got[i])
	}
	for i := range wanted {
		sum += math.Abs(float64(got[i])/gotTotal - float64(wanted[i])/wantedTotal)
	}
	return sum
}
