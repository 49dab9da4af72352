package aggregate

import (
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// maxAge is how far a report's time may be from now. An older one tells of
	// a state that has passed.
	maxAge = 2 * time.Second
	// maxCount is beyond what a client can honestly report.
	maxCount = 1_000_000
	// unendedOffers is how many offered calls a summary is believed beyond what
	// its ended calls account for. A made-up demand would tighten the cap for all.
	unendedOffers = 100
)

// The reasons for which a report is passed over. None leaves any effect on the weights.
var (
	ErrLate        = errors.New("the report is not current")
	ErrRepeated    = errors.New("the report was seen before")
	ErrMalformed   = errors.New("the report is malformed")
	ErrUnknownNode = errors.New("the report is about no known node")
)

var seed = maphash.MakeSeed()

// Origin identifies a report.
type Origin struct {
	// Client names the reporter. Reports with the same name share one voice.
	Client string
	// ID is unique among the client's reports.
	ID string
	// Time is when the report was sent.
	Time time.Time
}

// AddSummary pools a summary, leaving out what it says of unknown nodes.
func (s *Service) AddSummary(now time.Time, from Origin, summary events.Outcomes) error {
	if err := validate(summary); err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if now.Sub(from.Time).Abs() > maxAge {
		return ErrLate
	}
	if !s.seen.add(maphash.Comparable(seed, [2]string{from.Client, from.ID})) {
		return ErrRepeated
	}

	client, timeout := maphash.String(seed, from.Client), health.FromMilliseconds(summary.TimeoutMS)
	known, ended := false, 0
	for _, outcomes := range summary.Nodes {
		if n := s.byAddress[outcomes.Upstream]; n != nil {
			n.add(now.Sub(s.start), client, timeout, outcomes)
			known = true
			ended += outcomes.Successes + outcomes.Failures + outcomes.Timeouts + outcomes.Ignored
		}
	}
	if !known && len(summary.Nodes) > 0 {
		return ErrUnknownNode
	}
	s.offered += min(summary.Offered, unendedOffers+int(float64(ended)/minAdmit))
	return nil
}

// AddCall pools the outcome of a single call.
func (s *Service) AddCall(now time.Time, from Origin, call events.CallOutcome) error {
	outcome, err := health.ParseOutcome(call.Outcome)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	counts := events.NodeOutcomes{Upstream: call.Upstream, LatencyMS: call.LatencyMS}
	switch outcome {
	case health.Success:
		counts.Successes = 1
	case health.Failure:
		counts.Failures = 1
	case health.Timeout:
		counts.Timeouts = 1
	case health.Ignored:
		counts.Ignored = 1
	}
	return s.AddSummary(now, from, events.Outcomes{Offered: 1, TimeoutMS: call.TimeoutMS, Nodes: []events.NodeOutcomes{counts}})
}

func validate(summary events.Outcomes) error {
	if !validCount(summary.Offered) {
		return fmt.Errorf("offered is not between 0 and %d", maxCount)
	}
	if !validDuration(summary.TimeoutMS) {
		return fmt.Errorf("timeoutMs is not between 0 and %v", health.MaxDuration)
	}
	for i, n := range summary.Nodes {
		counts := []int{n.Successes, n.Failures, n.Timeouts, n.Ignored, n.Stalled}
		if !validCount(slices.Min(counts)) || !validCount(slices.Max(counts)) {
			return fmt.Errorf("a count of node %d is not between 0 and %d", i, maxCount)
		}
		if !validDuration(n.LatencyMS) {
			return fmt.Errorf("latencyMs of node %d is not between 0 and %v", i, health.MaxDuration)
		}
	}
	return nil
}

func validCount(n int) bool         { return n >= 0 && n <= maxCount }
func validDuration(ms float64) bool { return ms >= 0 && ms <= health.Milliseconds(health.MaxDuration) }
