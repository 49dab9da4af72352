package dashboard

import (
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// rolloutView is the stored step of a service's rollout. The request's status has the step's live figures.
type rolloutView struct {
	Request string            `json:"request"`
	Percent int               `json:"percent"`
	Steps   []lbr.RolloutStep `json:"steps"`

	// Times says when each value of the two sides' plots was sampled.
	Times []int64   `json:"times"`
	New   sidePlots `json:"new"`
	Old   sidePlots `json:"old"`
}

// sidePlots holds the values of the new or the old nodes, taken together.
type sidePlots struct {
	Calls   line `json:"calls"`
	Failure line `json:"failure"`
	Latency line `json:"latency"`
}

// percentOf returns the percent of a rollout's current step, or 0 for no rollout.
func percentOf(r *record.Rollout) int {
	if r == nil {
		return 0
	}
	return r.Steps[r.Step].Percent
}

// isNewIn returns a test for the addresses that a rollout brings.
func isNewIn(r *record.Rollout) func(address string) bool {
	brought := make(map[string]bool, len(r.New))
	for _, address := range r.New {
		brought[address] = true
	}
	return func(address string) bool { return brought[address] }
}

// upstreamsOf returns a service's committed upstreams, and those that a rollout brings. The
// latter have no static weight, since the stored one is scaled to give the step's split.
func upstreamsOf(service record.Service) []lbr.Upstream {
	if service.Rollout == nil {
		return service.State.Upstreams
	}
	upstreams, isNew := slices.Clone(service.State.Upstreams), isNewIn(service.Rollout)
	// A rollout can bring back an upstream that is listed with a weight of 0.
	upstreams = slices.DeleteFunc(upstreams, func(u lbr.Upstream) bool { return isNew(u.Address) })
	for _, u := range service.Rollout.Upstreams {
		if isNew(u.Address) {
			upstreams = append(upstreams, lbr.Upstream{Address: u.Address, RackID: u.RackID, RequestID: u.RequestID})
		}
	}
	return upstreams
}

// markSides gives each node its side and its planned share, and puts the new ones first.
func markSides(nodes []nodeRow, r *record.Rollout) {
	weights, isNew := make(map[string]int, len(r.Upstreams)), isNewIn(r)
	total := 0
	for _, u := range r.Upstreams {
		// An address in several upstream groups has the same weight in each, and counts once.
		total += u.Weight.Int() - weights[u.Address]
		weights[u.Address] = u.Weight.Int()
	}
	for i, node := range nodes {
		nodes[i].New, nodes[i].Planned = isNew(node.Upstream), float64(weights[node.Upstream])/float64(total)
	}
	slices.SortStableFunc(nodes, func(a, b nodeRow) int { return oneIf(b.New) - oneIf(a.New) })
}

// viewOfRollout plots the samples since the new nodes appeared. Earlier ones may be of another rollout.
func viewOfRollout(r *record.Rollout, samples []sample) *rolloutView {
	isNew, start := isNewIn(r), len(samples)
	for start > 0 && slices.ContainsFunc(samples[start-1].nodes, isNew) {
		start--
	}
	columns := withGaps(samples[start:])
	return &rolloutView{
		Request: r.RequestID, Percent: percentOf(r), Steps: r.Steps, Times: timesOf(columns),
		New: plotSide(columns, isNew), Old: plotSide(columns, func(address string) bool { return !isNew(address) }),
	}
}

func plotSide(columns []sample, onSide func(address string) bool) (side sidePlots) {
	for _, s := range columns {
		var calls float32
		var failure, latency mean
		for i, p := range s.points {
			if !onSide(s.nodes[i]) {
				continue
			}
			calls += p.calls
			if success := p.success.value(); isKnown(success) {
				failure.add(float64(1-success), float64(p.calls))
				if isKnown(p.latency) {
					latency.add(float64(p.latency), float64(p.calls*success))
				}
			}
		}
		if len(s.points) == 0 {
			calls = unknown
		}
		side.Calls, side.Failure, side.Latency = append(side.Calls, calls), append(side.Failure, orUnknown(failure.value())), append(side.Latency, orUnknown(latency.value()))
	}
	return side
}
