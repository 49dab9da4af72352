package health

import (
	"time"

	"github.com/ballast-lb/ballast/events"
)

// Report counts the calls to a node that a client has not reported yet. The zero value has none.
type Report struct {
	byOutcome      [Timeout + 1]int
	latency        time.Duration // summed over the successes
	failureLatency time.Duration // the longest
}

// Add counts a call, whose outcome must be resolved.
func (r *Report) Add(outcome Outcome, latency time.Duration) {
	r.byOutcome[outcome]++
	latency = min(latency, MaxDuration)
	switch outcome {
	case Success:
		r.latency += latency
	case Failure, Timeout:
		r.failureLatency = max(r.failureLatency, latency)
	default:
	}
}

// Outcomes returns the counts as health-stats takes them.
func (r *Report) Outcomes(upstream string) events.NodeOutcomes {
	return events.NodeOutcomes{
		Upstream:         upstream,
		Successes:        r.byOutcome[Success],
		Failures:         r.byOutcome[Failure],
		Timeouts:         r.byOutcome[Timeout],
		Ignored:          r.byOutcome[Ignored],
		LatencyMS:        Milliseconds(r.latency) / float64(max(r.byOutcome[Success], 1)),
		FailureLatencyMS: Milliseconds(r.failureLatency),
	}
}
