package balancer

import (
	"context"
	"errors"
	"net"
	"net/http"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// Outcome is how a call ended, as far as its node is concerned.
type Outcome uint8

const (
	// Ignored says nothing about the node: for example, the request was invalid.
	Ignored Outcome = iota
	// Success means that the node did its job.
	Success
	// Failure means that the node could not be reached, or answered with a fault of its own.
	Failure
	// Timeout means that the node did not answer in time.
	Timeout
	// Abandoned means that the caller left before the node answered. It counts as
	// a [Timeout] if the wait was long for that node, and is otherwise [Ignored].
	Abandoned
)

// String returns "ignored", "success", "failure", "timeout" or "abandoned".
func (o Outcome) String() string { return health.Outcome(o).String() }

// Classify is the default judge of an HTTP round trip.
//
// A passed deadline is a [Timeout]. A 5xx or 429 status is a [Failure], and so is
// any other error but a canceled call. That is [Ignored], like the other 4xx statuses.
func Classify(resp *http.Response, err error) Outcome {
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() || errors.Is(err, context.DeadlineExceeded) {
		return Timeout
	}
	switch {
	case errors.Is(err, context.Canceled):
		return Ignored
	case err != nil:
		return Failure
	default:
		return Outcome(health.OutcomeOf(resp.StatusCode))
	}
}
