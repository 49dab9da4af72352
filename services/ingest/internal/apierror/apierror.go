// Package apierror gives errors the status codes that the HTTP and NATS APIs share.
package apierror

import (
	"errors"
	"net/http"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
)

// Error is the body of an answer that reports an error.
type Error struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

func (e Error) Error() string { return e.Message }

// New returns an error with a status code.
func New(code int, message string) error { return Error{code, message} }

// From returns the answer for an error. Each fault of Ballast's own is a 504, because
// that is the only status on which Singularity retries: on any other it kills tasks.
func From(err error) Error {
	if explicit, ok := errors.AsType[Error](err); ok {
		return explicit
	}
	code := http.StatusGatewayTimeout
	switch {
	case errors.Is(err, parse.ErrTooLarge):
		code = http.StatusRequestEntityTooLarge
	case errors.As(err, new(requests.InvalidError)):
		code = http.StatusBadRequest
	case errors.As(err, new(requests.DeniedError)):
		code = http.StatusForbidden
	case errors.As(err, new(requests.NotFoundError)):
		code = http.StatusNotFound
	case errors.As(err, new(requests.IDTakenError)):
		code = http.StatusConflict
	}
	return Error{code, err.Error()}
}

// HasCode reports whether err is answered with this status code.
func HasCode(err error, code int) bool { return err != nil && From(err).Code == code }
