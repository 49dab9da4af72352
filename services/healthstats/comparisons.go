package healthstats

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/rollout"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// setRollout starts to compare the two sides of a service's rollout or, given nil, stops.
func (ps *pools) setRollout(now time.Time, serviceID string, step *record.Rollout) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if step == nil {
		if len(ps.tallies) > 0 {
			delete(ps.tallies, events.Token(serviceID))
		}
		return
	}
	token := events.Token(serviceID)
	if tally := ps.tallies[token]; tally == nil || tally.Request() != step.Sequence {
		ps.tallies[token] = rollout.NewTally(now, step.Sequence)
	}
	ps.tallies[token].SetUpstreams(step.Upstreams, step.New)
}

// addToTally counts a report that has been pooled, and so is valid and not a repeat.
func (r *report) addToTally(tally *rollout.Tally) {
	if r.call == nil {
		for _, outcomes := range r.summary.Nodes {
			tally.Add(outcomes)
		}
	} else if outcome, err := health.ParseOutcome(r.call.Outcome); err == nil {
		var counts health.Report
		latency := health.FromMilliseconds(r.call.LatencyMS)
		counts.Add(outcome.Resolve(latency, 0), latency)
		tally.Add(counts.Outcomes(r.call.Upstream))
	}
}

// takeComparisons returns one for each rollout. It is due after each tick.
func (ps *pools) takeComparisons(now time.Time) (all []events.Comparison) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for token, tally := range ps.tallies {
		var nodes []events.NodeWeight
		if p := ps.active[token]; p != nil {
			nodes = p.evidence.Weights().Nodes
		}
		all = append(all, tally.Take(now, nodes))
	}
	return all
}
