package builtin

import (
	"cmp"
	"errors"
	"net/http"
	"net/http/httputil"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

// call takes one request to a node. It is the reverse proxy's transport for that request.
type call struct {
	proxy     *proxy
	client    http.ResponseWriter
	forwarder httputil.ReverseProxy
	// host and path are what the call is routed by.
	host, path string

	pick pick
	// attempt is the latest one. It counts on its node until endAttempt.
	attempt *attempt
}

func (c *call) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := c.forward(request)
	c.proxy.onCall(resultOf(request, response, err))
	return response, err
}

// forward moves on to another node only when it could not connect, and so has sent nothing.
// Each attempt is routed afresh, so it never goes to a node that has been removed meanwhile.
func (c *call) forward(request *http.Request) (*http.Response, error) {
	var unreachable error
	for {
		service, node, err := c.acquire(request)
		if err != nil {
			c.pick.end(health.Failure) // of the node that could not be reached, if there was one
			return nil, cmp.Or(unreachable, err)
		}

		c.attempt = newAttempt(request.Context(), node, service.timeouts, &c.pick, c.proxy.pool)
		response, err := c.attempt.send(request)
		if err == nil {
			c.pick.end(health.OutcomeOf(response.StatusCode))
			// Go's server would guess a type for an answer that has none.
			c.client.Header()["Content-Type"] = nil
			c.answerDespiteUpload()
			if c.attempt.arrived(response) {
				// Nothing is held back by sending the header and the body in one write.
				c.forwarder.FlushInterval = 0
			}
			return response, nil
		}
		c.answerDespiteUpload()
		c.endAttempt()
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

// acquire is [table.acquire], but waits while the service's balancer holds the call.
// It waits outside the table's lock, so that no change is delayed by it.
func (c *call) acquire(request *http.Request) (*service, *node, error) {
	for {
		service, node, err := c.proxy.table.acquire(c.host, c.path, &c.pick)
		if !errors.Is(err, picker.ErrOverloaded) {
			return service, node, err
		}
		if err := bufferSmallBody(request); err != nil {
			return nil, nil, err
		}
		c.proxy.onHold(1)
		err = c.pick.wait(request.Context())
		c.proxy.onHold(-1)
		if err != nil {
			return nil, nil, err
		}
	}
}

// answerDespiteUpload keeps Go's server from first reading the rest of an upload, to discard
// it. What it leaves unread instead makes the connection unfit for another call.
func (c *call) answerDespiteUpload() {
	if c.attempt.uploading.Load() {
		_ = http.NewResponseController(c.client).EnableFullDuplex() // Go's server always can
		c.client.Header().Set("Connection", "close")
	}
}

func (c *call) endAttempt() {
	if c.attempt != nil {
		c.attempt.end()
		c.attempt = nil
	}
}
