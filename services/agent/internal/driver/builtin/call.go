package builtin

import (
	"errors"
	"net/http"
)

// maxTries bounds the work that one call to a service of dead nodes can cause.
const maxTries = 10

// call takes one request to a node. It is the reverse proxy's transport for that request.
type call struct {
	proxy  *proxy
	client http.ResponseWriter
	// host and path are what the call is routed by.
	host, path string

	// try is the latest attempt. It counts on its node until endTry.
	try *try
}

// RoundTrip moves on to another node only when it could not connect, and so has sent nothing.
// Each try is routed afresh, so it never goes to a node that has been removed meanwhile.
func (c *call) RoundTrip(request *http.Request) (*http.Response, error) {
	var tried []string
	var failure error
	for len(tried) < maxTries {
		service, node, err := c.proxy.table.acquire(c.host, c.path, tried)
		if err != nil && failure == nil {
			return nil, err
		} else if err != nil {
			break
		}

		c.try = newTry(request.Context(), node, service.timeouts)
		response, err := c.try.send(c.proxy.transport, request)
		if err == nil {
			c.prepareAnswer()
			return response, nil
		}
		c.endTry()
		c.proxy.logFailure(request.Context(), node, err)
		if _, unsent := errors.AsType[*connectError](err); !unsent {
			return nil, err
		}
		tried, failure = append(tried, node.address), err
	}
	return nil, failure
}

// prepareAnswer turns off two habits of Go's server that do not suit a proxy.
func (c *call) prepareAnswer() {
	// It would guess a type for an answer that has none.
	c.client.Header()["Content-Type"] = nil

	// It would discard the rest of an upload once the answer begins. What it
	// leaves unread instead makes the connection unfit for another call.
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
