package builtin

import (
	"cmp"
	"errors"
	"net/http"
	"net/http/httputil"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/pkg/balancer"
)

// call takes one request to a node. It is the reverse proxy's transport for that request.
type call struct {
	proxy     *proxy
	client    http.ResponseWriter
	forwarder httputil.ReverseProxy
	// host and path are what the call is routed by.
	host, path string

	pick pick
	// try is the latest attempt. It counts on its node until endTry.
	try *try
}

func (c *call) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := c.forward(request)
	c.proxy.onCall(endingOf(request, response, err))
	return response, err
}

// forward moves on to another node only when it could not connect, and so has sent nothing.
// Each try is routed afresh, so it never goes to a node that has been removed meanwhile.
func (c *call) forward(request *http.Request) (*http.Response, error) {
	var unreachable error
	for {
		service, node, err := c.proxy.table.acquire(c.host, c.path, &c.pick)
		if err != nil {
			c.pick.end(health.Failure) // of the node that could not be reached, if there was one
			return nil, cmp.Or(unreachable, err)
		}

		c.try = newTry(request.Context(), node, service.timeouts, &c.pick, c.proxy.pool)
		response, err := c.try.send(request)
		if err == nil {
			c.pick.end(health.Outcome(balancer.Classify(response, nil)))
			// Go's server would guess a type for an answer that has none.
			c.client.Header()["Content-Type"] = nil
			c.answerDespiteUpload()
			if c.try.arrived(response) {
				// Nothing is held back by sending the header and the body in one write.
				c.forwarder.FlushInterval = 0
			}
			return response, nil
		}
		c.answerDespiteUpload()
		c.endTry()
		c.proxy.logFailure(request.Context(), node, err)
		switch _, unsent := errors.AsType[*connectError](err); {
		case request.Context().Err() != nil:
			c.pick.end(health.Ignored)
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

// answerDespiteUpload keeps Go's server from first reading the rest of an upload, to discard
// it. What it leaves unread instead makes the connection unfit for another call.
func (c *call) answerDespiteUpload() {
	if c.try.uploading.Load() {
		_ = http.NewResponseController(c.client).EnableFullDuplex() // Go's server always can
		c.client.Header().Set("Connection", "close")
	}
}

func (c *call) endTry() {
	if c.try != nil {
		c.try.end()
		c.try = nil
	}
}
