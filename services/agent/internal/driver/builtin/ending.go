package builtin

import (
	"errors"
	"net"
	"net/http"

	"github.com/ballast-lb/ballast/pkg/balancer"
)

// Ending is what a call's client got, as far as the header of the answer.
type Ending string

const (
	answered    Ending = "answered"
	serverError Ending = "upstream_5xx"
	abandoned   Ending = "abandoned"

	// The proxy answers these by itself.
	malformed  Ending = "malformed"
	noRoute    Ending = "no_route"
	noNodes    Ending = "no_nodes"
	overloaded Ending = "overloaded"
	timedOut   Ending = "timeout"
	failed     Ending = "failed"
)

// Endings lists every [Ending].
var Endings = []Ending{answered, serverError, abandoned, malformed, noRoute, noNodes, overloaded, timedOut, failed}

// failureOf returns how a call ends that no node has answered, and its status.
func failureOf(err error) (Ending, int) {
	var netErr net.Error
	switch {
	case errors.Is(err, errNoRoute):
		return noRoute, http.StatusNotFound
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

func endingOf(request *http.Request, response *http.Response, err error) Ending {
	switch {
	case err == nil && response.StatusCode >= http.StatusInternalServerError:
		return serverError
	case err == nil:
		return answered
	case request.Context().Err() != nil:
		return abandoned
	default:
		ending, _ := failureOf(err)
		return ending
	}
}
