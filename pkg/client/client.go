// Package client changes what Ballast's load balancers serve, over NATS.
//
// Most programs need only [Client.Apply]: once it returns no error, the change
// is live and the upstreams that it removed have finished their calls.
//
// The caller chooses each request's id, and that makes every method safe to repeat.
// A context bounds only the wait. To withdraw a request, call [Client.Cancel].
package client

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// callTimeout is twice the time within which Ballast answers, even if its store does not.
const callTimeout = 3 * time.Second

// Client calls Ballast. It is safe for concurrent use.
type Client struct {
	conn *nats.Conn
}

// New returns a client on conn, which the caller must close. Give conn
// nats.MaxReconnects(-1), or it gives up in a long outage.
//
// Its user must be allowed to publish to ballast.calls.*, and to subscribe to
// ballast.requests.status.* and its own inbox.
func New(conn *nats.Conn) *Client { return &Client{conn: conn} }

// Submit stores a request and returns its status, which may be a refusal.
// A repeat does nothing, and returns the status of the original.
//
// Its errors include [ErrUnreadable], [ErrIDReused] and [ErrUnavailable].
func (c *Client) Submit(ctx context.Context, request lbr.Request) (lbr.Response, error) {
	status, err := c.submit(ctx, request)
	return status.Response, err
}

// Status returns a request's status.
//
// Its errors include [ErrNotFound] and [ErrUnavailable].
func (c *Client) Status(ctx context.Context, requestID string) (lbr.Response, error) {
	status, err := c.requestStatus(ctx, events.StatusCall, []byte(requestID))
	return status.Response, err
}

// Cancel asks for a request to be withdrawn, and returns its status. One
// that is CANCELING may still end SUCCESS, so [Client.Wait] for it. An id that
// Ballast has not seen is CANCELED permanently.
//
// Its errors include [ErrUnavailable].
func (c *Client) Cancel(ctx context.Context, requestID string) (lbr.Response, error) {
	status, err := c.requestStatus(ctx, events.CancelCall, []byte(requestID))
	return status.Response, err
}

// Promote skips the rest of a request's rollout, but not its health check, and returns the status that it had.
//
// Its errors include [ErrNotFound] and [ErrUnavailable].
func (c *Client) Promote(ctx context.Context, requestID string) (lbr.Response, error) {
	status, err := c.requestStatus(ctx, events.PromoteCall, []byte(requestID))
	return status.Response, err
}

// State returns a service as its last successful request left it.
//
// Its errors include [ErrNotFound] and [ErrUnavailable].
func (c *Client) State(ctx context.Context, serviceID string) (lbr.ServiceState, error) {
	var state events.State
	_, err := c.call(ctx, events.StateCall, []byte(serviceID), &state)
	return state.ServiceState, err
}

// status is a response, and the subject of those that will follow it.
type status struct {
	events.Status
	subject string
}

func (c *Client) submit(ctx context.Context, request lbr.Request) (status, error) {
	data, err := events.Encode("/ballast/client", events.Submit{Request: request})
	if err != nil {
		return status{}, fmt.Errorf("%w: %w", ErrUnreadable, err)
	}
	return c.requestStatus(ctx, events.SubmitCall, data)
}

func (c *Client) requestStatus(ctx context.Context, subject string, data []byte) (s status, err error) {
	header, err := c.call(ctx, subject, data, &s.Status)
	s.subject = header.Get(events.StatusSubjectHeader)
	return s, err
}

func (c *Client) call(ctx context.Context, subject string, data []byte, answer events.Payload) (nats.Header, error) {
	var reply *nats.Msg
	err := c.withTimeout(ctx, func(ctx context.Context) (err error) {
		reply, err = c.conn.RequestWithContext(ctx, subject, data)
		return err
	})
	if err == nil {
		err = errorIn(reply.Header)
	}
	if err != nil {
		return nil, err
	}
	if err := events.Decode(reply.Data, answer); err != nil {
		return nil, fmt.Errorf("ballast: the answer on %s: %w", subject, err)
	}
	return reply.Header, nil
}

// withTimeout limits one exchange with NATS, and distinguishes its timeout from the end of ctx.
func (c *Client) withTimeout(ctx context.Context, exchange func(context.Context) error) error {
	// The connection would keep the message, and send it long after the call has failed.
	if c.conn.IsReconnecting() {
		return fmt.Errorf("%w: %w", ErrUnavailable, nats.ErrConnectionReconnecting)
	}
	bounded, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	switch err := exchange(bounded); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, context.DeadlineExceeded):
		// NATS drops a call that its user may not make, and says so only here.
		if denied := c.conn.LastError(); errors.Is(denied, nats.ErrPermissionViolation) {
			return fmt.Errorf("%w: no answer in %v; the connection's last error: %w", ErrUnavailable, callTimeout, denied)
		}
		return fmt.Errorf("%w: no answer in %v", ErrUnavailable, callTimeout)
	case errors.Is(err, nats.ErrMaxPayload):
		return fmt.Errorf("%w: %w", ErrUnreadable, err)
	case c.conn.IsClosed():
		return fmt.Errorf("ballast: %w", nats.ErrConnectionClosed)
	default:
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
}
