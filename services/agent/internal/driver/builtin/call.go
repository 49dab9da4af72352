package builtin

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

// call takes one request to a node.
type call struct {
	proxy  *proxy
	client http.ResponseWriter
	origin origin
	// host and path are what the call is routed by.
	host, path string

	pick pick
	// attempt is the latest one. It counts on its node until endAttempt.
	attempt *attempt
	// response is nil unless a node has answered.
	response *http.Response

	// These are for the access log.
	serviceID, upstream string
	status              int
	upstreamTime        time.Duration
}

func (c *call) serve(request *http.Request) {
	response, err := c.forward(request)
	c.proxy.onCall(resultOf(request, response, err))
	switch {
	case err != nil:
		c.answerFailure(request, err)
	case response.StatusCode == http.StatusSwitchingProtocols:
		c.tunnel(response)
	default:
		c.relay(response)
	}
}

// forward moves on to another node only when it could not connect, so that no node has taken the call.
// Each attempt is routed afresh, so it never goes to a node that has been removed meanwhile.
func (c *call) forward(request *http.Request) (*http.Response, error) {
	var unreachable error
	for {
		route, node, err := c.acquire(request)
		if route.service != nil {
			c.serviceID = route.service.id
		}
		if err != nil {
			c.pick.end(health.Failure) // of the node that could not be reached, if there was one
			return nil, cmp.Or(unreachable, err)
		}

		c.attempt = newAttempt(request.Context(), node, route.service.timeouts, c)
		response, err := c.send(request, route)
		c.answerDespiteUpload(request)
		if err == nil {
			c.accept(response)
			return response, nil
		}
		c.endAttempt()
		if errors.Is(err, errCannotStrip) {
			c.pick.end(health.Ignored)
			return nil, err
		}
		c.proxy.logFailure(request.Context(), node, err)
		switch _, unsent := errors.AsType[*connectError](err); {
		case request.Context().Err() != nil:
			c.pick.end(health.Abandoned)
		case unsent:
			unreachable = err
			continue
		case errors.Is(err, errSilent):
			c.pick.end(health.Timeout)
		default:
			c.pick.end(health.Failure)
		}
		return nil, err
	}
}

// send makes the current attempt, as the route's service asks.
func (c *call) send(request *http.Request, route route) (_ *http.Response, err error) {
	// Few servers take a WebSocket over HTTP/2.
	h2c := route.service.h2c && request.Header["Upgrade"] == nil
	if h2c {
		keepBody(request)
	}
	if route.service.stripPrefix {
		if request, err = withoutPrefix(request, route.prefix, c.origin.trusted); err != nil {
			return nil, err
		}
	}
	a := c.attempt
	// An HTTP/1.0 client may have named no host.
	request.URL.Host, c.upstream = a.node.target, a.node.name
	defer func(began time.Time) { c.upstreamTime = time.Since(began) }(time.Now())
	switch {
	case !h2c:
		return a.sendHTTP1(request, c.proxy.pool)
	case isGRPC(request.Header):
		return a.sendGRPC(request, c.proxy.h2cPool)
	default:
		return a.sendH2C(request, c.proxy.h2cPool)
	}
}

// accept takes note of a node's answer.
func (c *call) accept(response *http.Response) {
	c.response, c.status = response, response.StatusCode
	if !c.attempt.grpc || response.StatusCode != http.StatusOK {
		c.pick.end(health.OutcomeOf(response.StatusCode))
	}
}

// end is called once the answer has been passed on, or cut short.
func (c *call) end(r *http.Request, began time.Time) {
	if c.response != nil && c.attempt.grpc {
		c.pick.end(grpcOutcome(c.response, c.attempt.bytes > 0, r.Context().Err() != nil, context.Cause(c.attempt.ctx)))
	}
	if c.proxy.accessLog != nil {
		c.proxy.accessLog(c.logEntry(r, began))
	}
	c.endAttempt()
}

// acquire is [table.acquire], but waits while the service's balancer holds the call.
// It waits outside the table's lock, so that no change is delayed by it.
func (c *call) acquire(request *http.Request) (route, *node, error) {
	for {
		route, node, err := c.proxy.table.acquire(c.host, c.path, &c.pick)
		if !errors.Is(err, picker.ErrOverloaded) {
			return route, node, err
		}
		if err := bufferSmallBody(request); err != nil {
			return route, nil, err
		}
		c.proxy.onHold(1)
		err = c.pick.wait(request.Context())
		c.proxy.onHold(-1)
		if err != nil {
			return route, nil, err
		}
	}
}

// answerDespiteUpload keeps Go's HTTP/1 server from first reading the rest of an upload, to discard
// it. What it leaves unread instead makes the connection unfit for another call.
func (c *call) answerDespiteUpload(request *http.Request) {
	if request.ProtoMajor == 1 && c.attempt.uploading.Load() {
		_ = http.NewResponseController(c.client).EnableFullDuplex() // Go's server always can
		c.client.Header().Set("Connection", "close")
	}
}

func (c *call) endAttempt() {
	if c.attempt != nil {
		c.attempt.end(c.proxy.pool)
		c.attempt = nil
	}
}
