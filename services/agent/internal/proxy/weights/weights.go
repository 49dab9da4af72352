package weights

import (
	"math"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/request/hostport"
)

// Full is the weight of a service's best node, and of every node when the split is even.
const Full = 100

// Weights holds the weights below [Full], by canonical address. Nil is the even split.
// No weight is below 1, so a sick node still gets the calls that show its
// recovery, and no service is left without a node.
type Weights map[string]int

// Of returns a node's weight.
func (s Weights) Of(address string) int {
	if weight, ok := s[address]; ok {
		return weight
	}
	return Full
}

// Follow implements [driver.Adaptive]. Weights that make no sense are passed
// over, and so is the fleet cap, since a proxy refuses no call.
func (tr *Tracker) Follow(serviceID string, weights events.Weights, age time.Duration) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	s := tr.services[serviceID]
	if s == nil || age >= health.WeightsLifetime {
		return
	}
	split, ok := scale(weights.Nodes, s.spellings)
	if !ok {
		return
	}
	s.split, s.expires = split, time.Now().Add(health.WeightsLifetime-max(age, 0))
	if tr.uneven[serviceID] = s; split == nil {
		delete(tr.uneven, serviceID)
	}
}

// Uneven returns, by service id, the splits that are fresh and not even. Every
// other service should be even. The caller must not change a split.
func (tr *Tracker) Uneven() map[string]Weights {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	now, splits := time.Now(), make(map[string]Weights, len(tr.uneven))
	for id, s := range tr.uneven {
		if now.Before(s.expires) {
			splits[id] = s.split
		} else {
			s.split = nil
			delete(tr.uneven, id)
		}
	}
	return splits
}

// scale scales the weights of the known nodes so that the highest is [Full].
func scale(nodes []events.NodeWeight, known map[string]string) (split Weights, ok bool) {
	shares, highest := make(map[string]float64, len(nodes)), 0.0
	for _, node := range nodes {
		if valid := node.Weight >= 0 && node.Weight <= 1; !valid {
			return nil, false
		}
		address, err := hostport.Canonical(node.Upstream)
		// Outcomes go by one spelling of an address, so another's weight says nothing.
		if err == nil && known[address] == node.Upstream {
			shares[address], highest = node.Weight, max(highest, node.Weight)
		}
	}
	if highest == 0 {
		return nil, false
	}
	for address, share := range shares {
		if weight := max(int(math.Round(Full*share/highest)), 1); weight < Full {
			if split == nil {
				split = Weights{}
			}
			split[address] = weight
		}
	}
	return split, true
}
