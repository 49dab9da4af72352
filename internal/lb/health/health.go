// Package health judges nodes by the outcomes of their calls.
//
// The picker runs it on one client's calls and the aggregator on everyone's.
// It does no I/O and reads no clock: now is the time since any fixed moment.
// No type here is safe for concurrent use.
package health

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	// Period is how often outcomes are reported and weights are
	// published. It has to be well below the time that an overloaded node lasts.
	Period = 250 * time.Millisecond

	// WeightsLifetime is how long weights are followed. They are repeated well
	// within it, even if they have not changed.
	WeightsLifetime = 3 * time.Second

	// Jitter is latency that a busy machine's scheduler adds to any call. No node
	// is slow or silent for so little, however quick its peers are.
	Jitter = 10 * time.Millisecond

	// DefaultTimeout stands in for a timeout that callers did not state.
	DefaultTimeout = 5 * time.Second

	// MaxDuration is the longest latency or timeout that a report may state.
	MaxDuration = 24 * time.Hour
)

// Outcome is how a call ended.
type Outcome uint8

// The outcomes, numbered as in the public package. Ignored says nothing about the node.
const (
	Ignored Outcome = iota
	Success
	Failure
	Timeout
	// Abandoned means that the caller left before the node answered.
	Abandoned
)

var outcomeNames = []string{Ignored: "ignored", Success: "success", Failure: "failure", Timeout: "timeout", Abandoned: "abandoned"}

// OutcomeOf judges the HTTP status that a node answered with.
func OutcomeOf(status int) Outcome {
	const informational, badRequest, tooManyRequests, serverError = 100, 400, 429, 500
	switch {
	case status >= serverError, status == tooManyRequests:
		return Failure
	case status >= badRequest, status < informational:
		return Ignored
	default:
		return Success
	}
}

// Resolve judges an abandoned call by how long it had waited at a node with the given base latency. A long
// wait is a timeout, as a hang shows in no other way when callers leave early. Other outcomes stay as they are.
func (o Outcome) Resolve(waited, base time.Duration) Outcome {
	switch {
	case o != Abandoned:
		return o
	case waited > LongWait(base):
		return Timeout
	default:
		return Ignored
	}
}

// ParseOutcome returns the outcome with the given name.
func ParseOutcome(name string) (Outcome, error) { return parse[Outcome]("outcome", outcomeNames, name) }

func (o Outcome) String() string { return nameOf("outcome", outcomeNames, o) }

// Policy is a way to judge nodes.
type Policy uint8

// The policies, numbered as in the public package. docs/balancing.md describes them.
const (
	Adaptive Policy = iota
	Essay
	Essay2019
	RoundRobin
)

var policyNames = []string{Adaptive: "adaptive", Essay: "essay", Essay2019: "essay2019", RoundRobin: "round-robin"}

// ParsePolicy returns the policy with the given name.
func ParsePolicy(name string) (Policy, error) { return parse[Policy]("policy", policyNames, name) }

func (p Policy) String() string { return nameOf("policy", policyNames, p) }

func parse[T ~uint8](kind string, names []string, name string) (T, error) {
	i := slices.Index(names, name)
	if i < 0 {
		return 0, fmt.Errorf("unknown %s %.40q: want one of %s", kind, name, strings.Join(names, ", "))
	}
	return T(i), nil
}

func nameOf[T ~uint8](kind string, names []string, value T) string {
	if int(value) >= len(names) {
		return fmt.Sprintf("%s(%d)", kind, uint8(value))
	}
	return names[value]
}

// Milliseconds converts a duration to the unit of events.
func Milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

// FromMilliseconds is the inverse of [Milliseconds]. It returns zero for a time that is not between 0 and [MaxDuration].
func FromMilliseconds(ms float64) time.Duration {
	if valid := ms > 0 && ms <= Milliseconds(MaxDuration); !valid {
		return 0
	}
	return time.Duration(ms * float64(time.Millisecond))
}
