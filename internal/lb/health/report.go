package health

import (
	"time"

	"github.com/ballast-lb/ballast/events"
)

// Report counts the calls to a node that a client has not reported yet. The zero value has none.
type Report struct {
	byOutcome      [Timeout + 1]uint32
	timed          uint32        // the successes of known latency
	latency        time.Duration // their sum
	failureLatency time.Duration // the longest
}

// Add counts a call, whose outcome must be resolved. A latency of zero is unknown.
func (r *Report) Add(outcome Outcome, latency time.Duration) {
	r.byOutcome[outcome]++
	latency = min(latency, MaxDuration)
	switch outcome {
	case Success:
		if latency > 0 {
			r.timed, r.latency = r.timed+1, r.latency+latency
		}
	case Failure, Timeout:
		r.failureLatency = max(r.failureLatency, latency)
	default:
	}
}

// Outcomes returns the counts as health-stats takes them.
func (r *Report) Outcomes(upstream string) events.NodeOutcomes {
	return events.NodeOutcomes{
		Upstream:         upstream,
		Successes:        int(r.byOutcome[Success]),
		Failures:         int(r.byOutcome[Failure]),
		Timeouts:         int(r.byOutcome[Timeout]),
		Ignored:          int(r.byOutcome[Ignored]),
		LatencyMS:        Milliseconds(r.latency) / float64(max(r.timed, 1)),
		FailureLatencyMS: Milliseconds(r.failureLatency),
	}
}
