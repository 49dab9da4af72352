package builtin

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
)

const bufferSize = 32 << 10

// buffers holds array pointers, which go into the pool with no allocation.
var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// answer gives the proxy's own answer.
func (c *call) answer(status int) {
	c.status = status
	http.Error(c.client, http.StatusText(status), status)
}

func (c *call) answerFailure(r *http.Request, err error) {
	if r.Context().Err() != nil {
		// The client has left, or the proxy is cutting its calls.
		c.status = accesslog.StatusClientLeft
		panic(http.ErrAbortHandler)
	}
	_, status := failureOf(err)
	c.answer(status)
}

// relayInterim passes on an answer that comes before the final one, such as 103.
func relayInterim(client http.ResponseWriter, status int, fields http.Header) {
	header := client.Header()
	// A server that is being replaced has set "Connection: close", which belongs to the final answer.
	final := maps.Clone(header)
	clear(header)
	maps.Copy(header, fields)
	client.WriteHeader(status)
	clear(header)
	maps.Copy(header, final)
}

// relay passes a node's answer on, each part as it comes.
func (c *call) relay(response *http.Response) {
	header := c.client.Header()
	header["Content-Type"] = nil // Go's server would guess a type for an answer that has none.
	removeHopByHop(response.Header)
	maps.Copy(header, response.Header)
	if len(response.Trailer) > 0 {
		header["Trailer"] = []string{strings.Join(slices.Sorted(maps.Keys(response.Trailer)), ", ")}
	}
	c.client.WriteHeader(response.StatusCode)
	// An answer that is whole goes out in one write. A gRPC client needs that if there is no body.
	if response.ContentLength != 0 && !c.attempt.bodyHasBegun() {
		c.flush()
	}
	if err := c.relayBody(response.Body); err != nil {
		panic(http.ErrAbortHandler) // Only a cut connection tells the client that the answer is not whole.
	}
	if len(response.Trailer) > 0 {
		c.flush() // Go's server would otherwise give a short body a length, which leaves no place for trailers.
	}
	for name, values := range response.Trailer {
		// The server would repeat a field of the header that has a trailer's name.
		delete(header, name)
		header[http.TrailerPrefix+name] = values
	}
}

func (c *call) relayBody(body io.Reader) error {
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	for {
		n, readErr := body.Read(buffer[:])
		if n > 0 {
			if _, err := c.client.Write(buffer[:n]); err != nil {
				return err
			}
		}
		if errors.Is(readErr, io.EOF) {
			return nil
		}
		if c.flush(); readErr != nil {
			return readErr
		}
	}
}

// flush leaves a failure for the next write to find.
func (c *call) flush() { _ = http.NewResponseController(c.client).Flush() }
