package template

import (
	"context"
	"math"
	"slices"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

func canonicalAddress(u lbr.Upstream) string {
	address, _ := hostport.Canonical(u.Address)
	return address
}

// staticWeights returns each upstream's weight, which is the highest of its address, or nil if those are all equal.
func staticWeights(upstreams []lbr.Upstream) []int {
	if !slices.ContainsFunc(upstreams, func(u lbr.Upstream) bool { return u.Weight != upstreams[0].Weight }) {
		return nil
	}
	addresses, highest := lists.Map(upstreams, canonicalAddress), map[string]int{}
	for i, address := range addresses {
		highest[address] = max(highest[address], upstreams[i].Weight.Int())
	}
	static := lists.Map(addresses, func(address string) int { return highest[address] })
	if slices.Min(static) == slices.Max(static) {
		return nil
	}
	return static
}

// combinedWeights returns each upstream's static weight times its health, from 1 to [weights.Full].
func combinedWeights(upstreams []lbr.Upstream, health weights.Weights) []int {
	combined := lists.Map(upstreams, func(u lbr.Upstream) int { return health.Of(canonicalAddress(u)) })
	static := staticWeights(upstreams)
	if static == nil {
		return combined
	}
	for i := range combined {
		combined[i] *= static[i]
	}
	highest := float64(slices.Max(combined))
	return lists.Map(combined, func(weight int) int { return max(int(math.Round(weights.Full*float64(weight)/highest)), 1) })
}

// Weighted reports whether the upstreams have unequal static weights.
func (input Input) Weighted() bool { return staticWeights(input.Upstreams) != nil }

// UsesWeights reports whether the text for a service depends on its upstreams' weights. It tries the highest and the
// lowest, since the service's own may round to the same number.
func (t *Template) UsesWeights(ctx context.Context, settings Settings, input Input) (bool, error) {
	input.Upstreams, input.Weights = slices.Clone(input.Upstreams), nil
	lowest := weights.Weights{}
	for i, u := range input.Upstreams {
		input.Upstreams[i].Weight, lowest[canonicalAddress(u)] = lbr.Weight{}, 1
	}
	high, err := t.Render(ctx, settings, input)
	if err != nil {
		return false, err
	}
	input.Weights = lowest
	low, err := t.Render(ctx, settings, input)
	return low != high, err
}
