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
	// Ignored says nothing about the node: the caller asked amiss, or hung up.
	Ignored Outcome = iota
	// Success means that the node did its job.
	Success
	// Failure means that the node could not be reached, or answered with a fault of its own.
	Failure
	// Timeout means that the node did not answer in time.
	Timeout
)

// String returns "ignored", "success", "failure" or "timeout".
func (o Outcome) String() string { return health.Outcome(o).String() }

// Classify is the default judge of an HTTP round trip.
//
// A 4xx status or a canceled call is [Ignored], a passed deadline is a
// [Timeout], and a 5xx status or any other error is a [Failure].
func Classify(resp *http.Response, err error) Outcome {
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() || errors.Is(err, context.DeadlineExceeded) {
		return Timeout
	}
	switch {
	case errors.Is(err, context.Canceled):
		return Ignored
	case err != nil, resp.StatusCode >= http.StatusInternalServerError:
		return Failure
	case resp.StatusCode >= http.StatusBadRequest:
		return Ignored
	default:
		return Success
	}
}
