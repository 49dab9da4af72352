package client

import (
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Match these with [errors.Is]. The error that wraps one gives the cause.
var (
	// ErrNotFound means that Ballast has no such request or service.
	ErrNotFound = errors.New("ballast: not found")
	// ErrUnavailable means that NATS, Ballast or its store did not answer. The
	// call may still take effect. Try it again, with the same id.
	ErrUnavailable = errors.New("ballast: unavailable")
	// ErrUnreadable means that the call has no usable id, is too large, or cannot
	// be put in JSON. A request with any other fault ends [lbr.Invalid].
	ErrUnreadable = errors.New("ballast: unreadable request")
	// ErrIDReused means that a request with other content has the id. That one is untouched.
	ErrIDReused = errors.New("ballast: request id reused")
)

// UnsuccessfulError means that a request has ended, and not in SUCCESS. That is
// final: another try needs a new id.
type UnsuccessfulError struct {
	Response lbr.Response
}

func (e *UnsuccessfulError) Error() string {
	return fmt.Sprintf("ballast: request %s ended %s: %s", e.Response.RequestID, e.Response.State, e.Response.Message)
}

// errorIn returns the error in an answer's headers, if any.
func errorIn(header nats.Header) error {
	var kind error
	switch code := header.Get(micro.ErrorCodeHeader); code {
	case "":
		return nil
	case "400", "413":
		kind = ErrUnreadable
	case "404":
		kind = ErrNotFound
	case "409":
		kind = ErrIDReused
	case "504":
		kind = ErrUnavailable
	default:
		kind = errors.New("ballast: error " + code)
	}
	return fmt.Errorf("%w: %s", kind, header.Get(micro.ErrorHeader))
}
