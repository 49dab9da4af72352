package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Services returns every service as its last successful request left it, sorted by id.
// A long list takes several calls, and is still that of one moment. With an error it returns none.
//
// Its errors include [ErrUnavailable], and [errors.ErrUnsupported] if every ingest is of a release that cannot list services.
func (c *Client) Services(ctx context.Context) ([]lbr.ServiceState, error) {
	states := map[string]lbr.ServiceState{}
	for cursor := ""; ; {
		page, err := c.servicesPage(ctx, cursor)
		if err != nil {
			return nil, err
		}
		for _, state := range page.Services {
			states[state.Service.ID] = state
		}
		for _, id := range page.Deleted {
			delete(states, id)
		}
		if cursor = page.Next; cursor == "" {
			return slices.SortedFunc(maps.Values(states), func(a, b lbr.ServiceState) int { return cmp.Compare(a.Service.ID, b.Service.ID) }), nil
		}
	}
}

func (c *Client) servicesPage(ctx context.Context, cursor string) (page events.ServicesPage, err error) {
	_, err = c.call(ctx, events.ServicesCall, []byte(cursor), &page)
	if !errors.Is(err, nats.ErrNoResponders) {
		return page, err
	}
	// An ingest of any release refuses an empty id, without reading its store.
	if _, refusal := c.State(ctx, ""); !errors.Is(refusal, ErrUnreadable) {
		return page, err
	}
	// That ingest may have started only just now.
	if _, err = c.call(ctx, events.ServicesCall, []byte(cursor), &page); errors.Is(err, nats.ErrNoResponders) {
		err = fmt.Errorf("ballast: no ingest is of a release that lists services: %w", errors.ErrUnsupported)
	}
	return page, err
}
