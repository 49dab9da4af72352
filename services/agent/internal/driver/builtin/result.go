package builtin

import (
	"errors"
	"net"
	"net/http"

	"github.com/ballast-lb/ballast/pkg/balancer"
)

// Result is what a call's client got, as far as the header of the answer.
type Result string

const (
	answered    Result = "answered"
	serverError Result = "upstream_5xx"
	abandoned   Result = "abandoned"

	// The proxy answers these by itself.
	malformed  Result = "malformed"
	noRoute    Result = "no_route"
	noNodes    Result = "no_nodes"
	overloaded Result = "overloaded"
	timedOut   Result = "timeout"
	failed     Result = "failed"
)

// Results lists every [Result].
var Results = []Result{answered, serverError, abandoned, malformed, noRoute, noNodes, overloaded, timedOut, failed}

// failureOf returns how a call ends that no node has answered, and its status.
func failureOf(err error) (Result, int) {
	var netErr net.Error
	switch {
	case errors.Is(err, errNoRoute):
		return noRoute, http.StatusNotFound
	case errors.Is(err, errCannotStrip):
		return malformed, http.StatusBadRequest
	case errors.Is(err, balancer.ErrNoNodes):
		return noNodes, http.StatusServiceUnavailable
	case errors.Is(err, balancer.ErrOverloaded):
		return overloaded, http.StatusServiceUnavailable
	case errors.Is(err, errSilent), errors.As(err, &netErr) && netErr.Timeout():
		return timedOut, http.StatusGatewayTimeout
	default:
		return failed, http.StatusBadGateway
	}
}

func resultOf(request *http.Request, response *http.Response, err error) Result {
	switch {
	case err == nil && response.StatusCode >= http.StatusInternalServerError:
		return serverError
	case err == nil:
		return answered
	case request.Context().Err() != nil:
		return abandoned
	default:
		result, _ := failureOf(err)
		return result
	}
}
