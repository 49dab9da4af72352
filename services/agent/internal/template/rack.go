package template

import (
	"math/big"
	"strings"
)

// rackPlan is the weight of an upstream in each rack. It is empty if no upstream is in the agent's rack.
type rackPlan map[string]int64

func rackOf(v value) string {
	if rack := field(v, "rackId"); rack != nil {
		return rack.String()
	}
	return ""
}

func (r *renderer) preferSameRackWeighting(args []value) (value, error) {
	upstreams, _ := args[0].(list)
	if len(upstreams) == 0 {
		return null{}, nil
	}
	plan, ok := r.racks[&upstreams[0]]
	if !ok {
		plan = planRacks(upstreams, r.settings.Rack)
		r.racks = map[*value]rackPlan{&upstreams[0]: plan}
	}
	switch weight, ok := plan[rackOf(args[1])]; {
	case !ok || weight == 1:
		return null{}, nil
	case weight == 0:
		return trusted(r.settings.ZeroWeight), nil
	default:
		digits := integer(int(weight)).String()
		return trusted(strings.NewReplacer("%s", digits, "%d", digits).Replace(r.settings.WeightFormat)), nil
	}
}

// planRacks keeps traffic in the agent's own rack up to each upstream's fair share, assuming one agent in each
// rack, and spreads the rest over racks with spare capacity. It rounds where Baragon does, since that affects the
// weights.
func planRacks(upstreams list, own string) rackPlan {
	sizes, total := map[string]int64{}, int64(0)
	for _, u := range upstreams {
		if rack := rackOf(u); rack != "" {
			sizes[rack]++
			total++
		}
	}
	if sizes[own] == 0 {
		return nil
	}
	racks := int64(len(sizes))
	fairShare := rounded(big.NewRat(racks, total))
	scale := big.NewRat(racks*total, 1)
	// spare is the part of its fair share that an upstream does not get from its own rack's agent.
	spare := func(rack string) *big.Rat { return new(big.Rat).Sub(fairShare, rounded(big.NewRat(1, sizes[rack]))) }

	totalSpare := new(big.Rat)
	for rack, size := range sizes {
		if spare(rack).Sign() > 0 {
			totalSpare.Add(totalSpare, product(spare(rack), big.NewRat(size, 1)))
		}
	}
	overflow := new(big.Rat).Neg(spare(own))
	plan := make(rackPlan, len(sizes))
	for rack := range sizes {
		switch {
		case rack == own && overflow.Sign() < 0:
			plan[rack] = 1
		case rack == own:
			plan[rack] = ceiling(product(fairShare, scale))
		case overflow.Sign() <= 0 || spare(rack).Sign() <= 0:
			plan[rack] = 0
		default:
			part := rounded(new(big.Rat).Quo(spare(rack), totalSpare))
			plan[rack] = ceiling(product(product(part, overflow), scale))
		}
	}
	return plan
}

func product(a, b *big.Rat) *big.Rat { return new(big.Rat).Mul(a, b) }

// rounded keeps ten decimal places, and rounds a half up.
func rounded(x *big.Rat) *big.Rat {
	result, _ := new(big.Rat).SetString(x.FloatString(10))
	return result
}

func ceiling(x *big.Rat) int64 {
	whole := new(big.Int).Quo(x.Num(), x.Denom()).Int64()
	if x.IsInt() {
		return whole
	}
	return whole + 1
}
