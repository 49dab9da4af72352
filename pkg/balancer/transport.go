package balancer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Transport is an [http.RoundTripper] that sends each request for a service to
// one of its nodes. Its fields must not change once it is in use.
//
// A request goes to a second node only if no connection to the first could be
// made, within the limits of [Call.Retry]. A call ends, for the balancer, when
// the response's header arrives. The URL of the response's Request names the node.
type Transport struct {
	// Service is the host name that stands for the service in URLs. Requests for
	// other hosts pass straight to Base. If it is empty, all requests are
	// balanced, which suits a reverse proxy.
	Service string
	// Balancer picks the nodes. It must be set.
	Balancer *Balancer
	// Base makes the calls. The URL that it sees names the node, and the Host
	// header is left as it was. So it must use no forward proxy, which goes by that
	// header, and for HTTPS it needs a TLS ServerName unless certificates name the nodes.
	// Nil means [http.DefaultTransport], and for the nodes a copy of it with no proxy.
	Base http.RoundTripper
	// Classify judges a round trip; nil means [Classify]. It must leave the body
	// readable. It is not asked about a node that could not be reached, a request
	// whose own body could not be read, or one that an [http.Transport] finds invalid.
	// A canceled call that it ignores counts as [Abandoned].
	Classify func(*http.Response, error) Outcome
}

// RoundTrip implements [http.RoundTripper]. It waits as [Balancer.PickContext] does, and a request that is refused gets an
// error that matches [ErrNoNodes] or [ErrOverloaded].
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if t.Service != "" && !strings.EqualFold(req.URL.Hostname(), t.Service) {
		return cmp.Or(t.Base, http.DefaultTransport).RoundTrip(req)
	}
	body := share(req.Body)
	defer body.release()
	if err := req.Context().Err(); err != nil {
		// No node is to blame for a deadline that has passed already.
		return nil, err
	}
	call, err := t.Balancer.PickContext(req.Context())
	if err != nil {
		return nil, err
	}
	defer call.Done(Ignored)

	for {
		resp, end, err := t.send(req, call.Node(), body)
		switch {
		case end == unreachable && call.Retry():
			continue
		case end == attempted:
			call.Done(t.classify(req.Context(), resp, err))
		}
		return resp, err
	}
}

// progress is how far one attempt got.
type progress int

const (
	attempted   progress = iota // far enough to judge the node by
	unreachable                 // no connection could be made, so nothing was sent
	badRequest                  // the request was at fault, whatever its node
)

func (t *Transport) send(req *http.Request, node string, body *sharedBody) (*http.Response, progress, error) {
	var conn struct{ wanted, got atomic.Bool }
	trace := &httptrace.ClientTrace{
		GetConn: func(string) { conn.wanted.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { conn.got.Store(true) },
	}
	out := req.WithContext(httptrace.WithClientTrace(req.Context(), trace))
	target := *req.URL
	target.Host, out.URL = node, &target
	if out.Host == "" {
		out.Host = req.URL.Host
	}
	if body != nil {
		out.Body = body.newRef()
	}

	base := t.nodeBase()
	resp, err := base.RoundTrip(out)
	// Another kind of base may never tell of its connections.
	_, traced := base.(*http.Transport)
	// A dial error alone proves nothing: net/http dials anew when a kept
	// connection breaks, and by then the node may have the request.
	switch unsent := err != nil && !conn.got.Load() && !body.touched(); {
	case unsent && isDialError(err) && req.Context().Err() == nil:
		return resp, unreachable, err
	case unsent && traced && !conn.wanted.Load(), body.broken():
		return resp, badRequest, err
	default:
		return resp, attempted, err
	}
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
	classify := t.Classify
	if classify == nil {
		classify = Classify
	}
	outcome := classify(resp, err)
	if outcome == Ignored && errors.Is(err, context.Canceled) {
		return Abandoned
	}
	return outcome
}

// CloseIdleConnections closes Base's idle connections, for [http.Client.CloseIdleConnections].
func (t *Transport) CloseIdleConnections() {
	for _, base := range []http.RoundTripper{cmp.Or(t.Base, http.DefaultTransport), t.nodeBase()} {
		if base, ok := base.(interface{ CloseIdleConnections() }); ok {
			base.CloseIdleConnections()
		}
	}
}

func (t *Transport) nodeBase() http.RoundTripper {
	if t.Base != nil {
		return t.Base
	}
	return direct()
}

// direct returns the default transport without its proxy, which would be asked
// for the service's name and never hear of the node.
var direct = sync.OnceValue(func() http.RoundTripper {
	standard, ok := http.DefaultTransport.(*http.Transport)
	if !ok {
		return http.DefaultTransport
	}
	standard = standard.Clone()
	standard.Proxy = nil
	return standard
})
