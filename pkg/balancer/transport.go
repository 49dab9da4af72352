package balancer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
	"time"
)

// Transport is an [http.RoundTripper] that sends each request for a service to
// one of its nodes. Its fields must not change once it is in use.
//
// A request goes to a second node only if no connection to the first could be
// made, within the limits of [Call.Retry]. A call ends, for the balancer, when
// the response's header arrives.
type Transport struct {
	// Service is the host name that stands for the service in URLs. Requests for
	// other hosts pass straight to Base. If it is empty, all requests are
	// balanced, which suits a reverse proxy.
	Service string
	// Balancer picks the nodes. It must be set.
	Balancer *Balancer
	// Base makes the calls; nil means [http.DefaultTransport]. The URL that it
	// sees names the node, and the Host header is left as it was.
	Base http.RoundTripper
	// Classify judges a round trip; nil means [Classify]. It must leave the body
	// readable. It is not asked about a node that could not be reached, or a
	// request whose own body could not be read.
	Classify func(*http.Response, error) Outcome
}

// RoundTrip implements [http.RoundTripper]. A request that is refused gets an
// error that matches [ErrNoNodes] or [ErrOverloaded].
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if t.Service != "" && !strings.EqualFold(req.URL.Hostname(), t.Service) {
		return t.base().RoundTrip(req)
	}
	body := lend(req.Body)
	defer body.release()
	if err := req.Context().Err(); err != nil {
		// No node is to blame for a deadline that has passed already.
		return nil, err
	}
	call, err := t.Balancer.Pick()
	if err != nil {
		return nil, err
	}
	defer call.Done(Ignored)

	for {
		resp, unreachable, err := t.send(req, call.Node(), body)
		switch {
		case unreachable && call.Retry():
			continue
		case !unreachable && !body.broken():
			call.Done(t.classify(req.Context(), resp, err))
		}
		return resp, err
	}
}

// send makes one attempt, and reports whether it failed with nothing sent.
func (t *Transport) send(req *http.Request, node string, body *lentBody) (resp *http.Response, unreachable bool, err error) {
	// A dial error alone proves nothing: net/http dials anew when a kept
	// connection breaks, and by then the node may have the request.
	var connected atomic.Bool
	trace := &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }}
	out := req.WithContext(httptrace.WithClientTrace(req.Context(), trace))
	target := *req.URL
	target.Host, out.URL = node, &target
	if out.Host == "" {
		out.Host = req.URL.Host
	}
	if body != nil {
		out.Body = body.borrow()
	}

	resp, err = t.base().RoundTrip(out)
	unreachable = isDialError(err) && !connected.Load() && !body.touched() && req.Context().Err() == nil
	return resp, unreachable, err
}

func isDialError(err error) bool {
	opErr, ok := errors.AsType[*net.OpError](err)
	return ok && opErr.Op == "dial"
}

func (t *Transport) classify(ctx context.Context, resp *http.Response, err error) Outcome {
	if err != nil {
		// What net/http returns for an ended context need not say why it ended.
		if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
			err = fmt.Errorf("%w: %w", context.DeadlineExceeded, err)
		} else if ctx.Err() != nil {
			err = fmt.Errorf("%w: %w", ctx.Err(), err)
		}
	}
	if t.Classify != nil {
		return t.Classify(resp, err)
	}
	return Classify(resp, err)
}

// CloseIdleConnections closes Base's idle connections, for [http.Client.CloseIdleConnections].
func (t *Transport) CloseIdleConnections() {
	if base, ok := t.base().(interface{ CloseIdleConnections() }); ok {
		base.CloseIdleConnections()
	}
}

func (t *Transport) base() http.RoundTripper {
	if t.Base != nil {
		return t.Base
	}
	return http.DefaultTransport
}
