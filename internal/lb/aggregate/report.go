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
	// maxDelay is how much later than is usual for its client a report may come.
	// A later one tells of a state that has passed.
	maxDelay = time.Second
	// offsetLifetime bounds how long a client whose clock was set back goes unheard.
	offsetLifetime = 30 * time.Second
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
	// Time is when the report was sent, by the client's clock.
	Time time.Time
}

// AddSummary pools a summary, leaving out what it says of unknown nodes.
func (s *Service) AddSummary(now time.Time, from Origin, summary events.Outcomes) error {
	if err := validate(summary); err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	client := maphash.String(seed, from.Client)
	if s.isLate(client, now.Sub(from.Time)) {
		return ErrLate
	}
	id := maphash.Comparable(seed, [2]string{from.Client, from.ID})
	if _, seen := s.seen.get(id); seen {
		return ErrRepeated
	}
	s.seen.put(id, struct{}{})

	at, known, ended := now.Sub(s.start), false, 0
	for _, outcomes := range summary.Nodes {
		if n := s.byAddress.Find(outcomes.Upstream); n != nil {
			s.overload.calls.add(n.add(at, client, outcomes), summary.TimeoutMS, n.latency.Base())
			known = true
			ended += outcomes.Successes + outcomes.Failures + outcomes.Timeouts + outcomes.Ignored
		}
	}
	if !known && len(summary.Nodes) > 0 {
		return ErrUnknownNode
	}
	s.overload.calls.offered += min(summary.Offered, unendedOffers+int(float64(ended)/minAdmit))
	if summary.Held > 0 {
		s.overload.heldUntil = at + harmLifetime
	}
	return nil
}

// isLate takes the least age that a client's reports have had for the offset of its clock.
func (s *Service) isLate(client uint64, age time.Duration) bool {
	offset, known := s.offsets.get(client)
	if known && age > offset && age-offset > maxDelay {
		return true
	}
	if !known || age < offset {
		offset = age
	}
	s.offsets.put(client, offset+(age-offset)/100) // Clocks drift.
	return false
}

// AddCall pools the outcome of a single call.
func (s *Service) AddCall(now time.Time, from Origin, call events.CallOutcome) error {
	outcome, err := health.ParseOutcome(call.Outcome)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if !validDuration(call.LatencyMS) {
		return fmt.Errorf("%w: latencyMs is not between 0 and %v", ErrMalformed, health.MaxDuration)
	}
	latency, base := health.FromMilliseconds(call.LatencyMS), time.Duration(0)
	if n := s.byAddress.Find(call.Upstream); n != nil {
		base = n.latency.Base()
	}
	var report health.Report
	report.Add(outcome.Resolve(latency, base), latency)
	return s.AddSummary(now, from, events.Outcomes{Offered: 1, TimeoutMS: call.TimeoutMS, Nodes: []events.NodeOutcomes{report.Outcomes(call.Upstream)}})
}

func validate(summary events.Outcomes) error {
	if !validCount(summary.Offered) || !validCount(summary.Held) {
		return fmt.Errorf("held or offered is not between 0 and %d", maxCount)
	}
	if !validDuration(summary.TimeoutMS) {
		return fmt.Errorf("timeoutMs is not between 0 and %v", health.MaxDuration)
	}
	for i, n := range summary.Nodes {
		counts := []int{n.Successes, n.Failures, n.Timeouts, n.Ignored, n.Stalled}
		if !validCount(slices.Min(counts)) || !validCount(slices.Max(counts)) {
			return fmt.Errorf("a count of node %d is not between 0 and %d", i, maxCount)
		}
		if !validDuration(n.LatencyMS) || !validDuration(n.FailureLatencyMS) {
			return fmt.Errorf("latencyMs or failureLatencyMs of node %d is not between 0 and %v", i, health.MaxDuration)
		}
	}
	return nil
}

func validCount(n int) bool         { return n >= 0 && n <= maxCount }
func validDuration(ms float64) bool { return ms >= 0 && ms <= health.Milliseconds(health.MaxDuration) }
