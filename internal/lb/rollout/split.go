// Package rollout holds the arithmetic of a rollout: the weights of a step, the
// comparison of new upstreams with old, and the verdict. It does no I/O and reads no clock.
package rollout

import (
	"cmp"
	"math"
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Split returns the upstreams to serve when a percent of the change from before to after has been made, and the share
// of calls that the new ones then get. Both lists must have an upstream in service.
//
// Each address moves that percent of the way from its share before to its share after. So the new upstreams get the
// percent itself if they replace all others, and never more than they will have in the end.
func Split(before, after []lbr.Upstream, percent int) (upstreams []lbr.Upstream, newShare float64) {
	from, to, moved := sharesOf(before), sharesOf(after), float64(percent)/100
	upstreams = slices.Clone(lbr.InService(before))
	for _, upstream := range lbr.InService(after) {
		if from[upstream.Address] == 0 {
			upstreams = append(upstreams, upstream)
		}
	}
	slices.SortFunc(upstreams, func(a, b lbr.Upstream) int {
		return cmp.Or(cmp.Compare(a.Address, b.Address), cmp.Compare(a.Group, b.Group))
	})

	shareOf := func(u lbr.Upstream) float64 { return (1-moved)*from[u.Address] + moved*to[u.Address] }
	most := shareOf(slices.MaxFunc(upstreams, func(a, b lbr.Upstream) int { return cmp.Compare(shareOf(a), shareOf(b)) }))
	for i, upstream := range upstreams {
		// The whole range is used, since weights are whole numbers.
		upstreams[i].Weight = lbr.NewWeight(max(1, int(math.Round(lbr.MaxWeight*shareOf(upstream)/most))))
		if first := i == 0 || upstreams[i-1].Address != upstream.Address; first && from[upstream.Address] == 0 {
			newShare += shareOf(upstream)
		}
	}
	return upstreams, newShare
}

// sharesOf returns the share of calls of each address in service.
func sharesOf(upstreams []lbr.Upstream) map[string]float64 {
	shares, total := map[string]float64{}, 0.0
	for _, upstream := range lbr.InService(upstreams) {
		shares[upstream.Address] = max(shares[upstream.Address], float64(upstream.Weight.Int()))
	}
	for _, weight := range shares {
		total += weight
	}
	for address := range shares {
		shares[address] /= total
	}
	return shares
}
