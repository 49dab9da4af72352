package weights

import (
	"math"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// Full is the weight of a service's best node, and of every node when the weights are even.
const Full = 100

// Weights holds the weights below [Full], by canonical address. They stand for health alone, and a driver multiplies
// them with the static weights. Nil means even weights. No weight is below 1, so an unhealthy node still gets the
// calls that show its recovery, and every service keeps a node.
type Weights map[string]int

// Of returns a node's weight.
func (w Weights) Of(address string) int {
	if weight, ok := w[address]; ok {
		return weight
	}
	return Full
}

// Only returns the weights of these nodes, or nil if those are even.
func (w Weights) Only(nodes []driver.Node) (kept Weights) {
	for _, node := range nodes {
		if weight, ok := w[node.Address]; ok {
			if kept == nil {
				kept = Weights{}
			}
			kept[node.Address] = weight
		}
	}
	return kept
}

// Follow implements [driver.Adaptive]. It ignores invalid weights. It also ignores the fleet cap, since these
// proxies refuse no call.
func (tr *Tracker) Follow(serviceID string, weights events.Weights, age time.Duration) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	s := tr.services[serviceID]
	if s == nil || age >= health.WeightsLifetime {
		return
	}
	scaled, ok := scale(weights.Nodes, s.spellings)
	if !ok {
		return
	}
	s.base = health.FromMilliseconds(weights.LatencyMS)
	s.weights, s.expires = scaled, time.Now().Add(health.WeightsLifetime-max(age, 0))
	if scaled == nil {
		delete(tr.uneven, serviceID)
	} else {
		tr.uneven[serviceID] = s
	}
}

// Uneven returns, by service id, the weights that are neither expired nor even. The caller must not modify them.
func (tr *Tracker) Uneven() map[string]Weights {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	now, all := time.Now(), make(map[string]Weights, len(tr.uneven))
	for id, s := range tr.uneven {
		if now.Before(s.expires) {
			all[id] = s.weights
		} else {
			s.weights = nil
			delete(tr.uneven, id)
		}
	}
	return all
}

// scale divides the static weights out of those of the known nodes, and scales the rest so that the highest is [Full].
func scale(nodes []events.NodeWeight, known map[string]string) (scaled Weights, ok bool) {
	shares, highest := make(map[string]float64, len(nodes)), 0.0
	for i, share := range health.Shares(nodes) {
		node := nodes[i]
		address, err := hostport.Canonical(node.Upstream)
		// Outcomes are reported under one spelling of an address, so the weight of another spelling is not based on
		// them.
		if err == nil && known[address] == node.Upstream {
			shares[address], highest = share, max(highest, share)
		}
	}
	if highest == 0 {
		return nil, false
	}
	for address, share := range shares {
		if weight := max(int(math.Round(Full*share/highest)), 1); weight < Full {
			if scaled == nil {
				scaled = Weights{}
			}
			scaled[address] = weight
		}
	}
	return scaled, true
}
