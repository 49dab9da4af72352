package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Watch gives each later change of state of a service's requests. The channel
// is closed when ctx ends or the connection is closed.
//
// Events are not kept, so one may be missed while NATS is unreachable or the reader is
// far behind, and a final one may come twice. To act on a request's end, use [Client.Wait].
//
// Its errors include [ErrUnavailable].
func (c *Client) Watch(ctx context.Context, serviceID string) (<-chan lbr.Response, error) {
	// An overlong subject would close the caller's connection permanently.
	if serviceID == "" || len(serviceID) > limit.IDBytes {
		return nil, fmt.Errorf("%w: a service id has 1 to %d bytes, not %d", ErrUnreadable, limit.IDBytes, len(serviceID))
	}
	subscription, err := c.conn.SubscribeSync(events.StatusSubject(serviceID))
	if err != nil {
		return nil, fmt.Errorf("ballast: %w", err)
	}
	// Events are delivered only after the server has received the subscription.
	if err := c.withTimeout(ctx, c.conn.FlushWithContext); err != nil {
		_ = subscription.Unsubscribe()
		return nil, err
	}
	return relay(ctx, subscription), nil
}

// relay passes on status events until ctx or the subscription ends, and then unsubscribes.
func relay(ctx context.Context, subscription *nats.Subscription) <-chan lbr.Response {
	responses := make(chan lbr.Response)
	go func() {
		defer close(responses)
		defer func() { _ = subscription.Unsubscribe() }()
		for {
			var status events.Status
			switch msg, err := subscription.NextMsgWithContext(ctx); {
			case errors.Is(err, nats.ErrSlowConsumer):
			case err != nil:
				return
			case events.Decode(msg.Data, &status) == nil:
				select {
				case responses <- status.Response:
				case <-ctx.Done():
					return
				}
			}
		}
	}()
	return responses
}
