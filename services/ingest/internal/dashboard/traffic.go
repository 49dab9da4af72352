package dashboard

import (
	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// failingBelow is the success rate under which a node or a service is called failing.
	failingBelow = 0.95
	// maxShares is how many nodes' weights still make a legible bar.
	maxShares = 24
)

// trafficSummary sums up how a service's calls are going. It never changes once it is made.
type trafficSummary struct {
	Calls   float64  `json:"calls"`
	Success *float64 `json:"success"`
	Latency *float64 `json:"latency"`
	Failing bool     `json:"failing"`
	// Shed counts the nodes whose weight has been lowered.
	Shed int `json:"shed"`
	// Refused is the share of calls that do not fit under the fleet cap.
	Refused float64 `json:"refused"`
	// Holding is set while clients hold calls back.
	Holding bool    `json:"holding"`
	Shares  []share `json:"shares"`
}

type share struct {
	Weight float32 `json:"weight"`
	Shed   bool    `json:"shed"`
}

// summarize returns nil if the weights report no calls.
func summarize(weights events.Weights) *trafficSummary {
	var p trafficSummary
	var success, latency mean
	isShed := shedNodes(weights)
	for i, node := range weights.Nodes {
		shed := isShed[i]
		p.Calls, p.Shed = p.Calls+node.CallsPerSecond, p.Shed+oneIf(shed)
		if node.SuccessRate != nil {
			success.add(*node.SuccessRate, node.CallsPerSecond)
			if node.LatencyMS > 0 {
				latency.add(node.LatencyMS, node.CallsPerSecond**node.SuccessRate)
			}
		}
		if len(weights.Nodes) <= maxShares {
			p.Shares = append(p.Shares, share{float32(node.Weight), shed})
		}
	}
	if p.Calls == 0 {
		return nil
	}
	if weights.Cap != nil {
		p.Refused = 1 - weights.Cap.Admit
	}
	p.Success, p.Latency = success.value(), latency.value()
	p.Failing, p.Holding = isFailing(p.Success), weights.Holding
	return &p
}

func (p *trafficSummary) unhealthy() bool {
	return p != nil && (p.Failing || p.Shed > 0 || p.Refused > 0 || p.Holding)
}

// shedNodes reports, for each node, whether it has under half of the share that its static weight gives it.
func shedNodes(weights events.Weights) []bool {
	shed := make([]bool, len(weights.Nodes))
	for i, share := range health.Shares(weights.Nodes) {
		shed[i] = share < 0.5
	}
	return shed
}

func isFailing(success *float64) bool { return success != nil && *success < failingBelow }

type mean struct{ sum, weight float64 }

func (m *mean) add(value, weight float64) { m.sum, m.weight = m.sum+value*weight, m.weight+weight }

func (m *mean) value() *float64 {
	if m.weight == 0 {
		return nil
	}
	return new(m.sum / m.weight)
}
