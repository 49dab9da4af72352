package builtin

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/url"
	"time"
)

// nodeIdleTimeout is below the keep-alive time of common servers, so the proxy
// is the one to close an idle connection. If the node closed it just as a call
// went out, that call would fail, since no call is sent twice.
const nodeIdleTimeout = time.Second

var errHungUp = errors.New("the upstream closed the connection without answering")

// connectError is a failure from before anything was sent.
type connectError struct{ err error }

func (e *connectError) Error() string { return e.err.Error() }
func (e *connectError) Unwrap() error { return e.err }

// newTransport returns a transport for requests that belong to a [try].
func newTransport() *http.Transport {
	return &http.Transport{
		Proxy:                  refuseReplay,
		DialContext:            connect,
		DisableCompression:     true,
		MaxIdleConnsPerHost:    1024,
		IdleConnTimeout:        nodeIdleTimeout,
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: http.DefaultMaxHeaderBytes,
	}
}

// refuseReplay stops the transport from sending a GET again after a reused
// connection died under it: the node may have acted on the first. Proxy is the
// one hook that runs before each of the transport's attempts and can veto it.
func refuseReplay(request *http.Request) (*url.URL, error) {
	if tryOf(request.Context()).sent.Load() {
		return nil, errHungUp
	}
	return nil, nil
}

func connect(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: tryOf(ctx).timeouts.Connect}
	conn, err := dialer.DialContext(ctx, network, address)
	if err != nil {
		return nil, &connectError{err}
	}
	return conn, nil
}
