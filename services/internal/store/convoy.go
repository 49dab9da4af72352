package store

import (
	"context"
	"sync"
)

// convoy lets callers share a call to the store. One call is under way at a time, and
// whoever comes meanwhile joins the next. So a lone caller never waits, and each
// caller's call starts after it came.
type convoy[Load, Result any] struct {
	// call serves all the loads at once.
	call func(context.Context, []Load) (Result, error)
	// share says how much of one call a load takes up, from 0 to 1.
	share func(Load) float64
	road  chan struct{}

	mu      sync.Mutex
	forming *trip[Load, Result]
}

// trip is one call. Its first caller makes it.
type trip[Load, Result any] struct {
	loads []Load
	taken float64

	// done is closed once the fields below it are set.
	done   chan struct{}
	result Result
	err    error
	// abandoned is set if the first caller's context ended.
	abandoned bool
}

func newConvoy[Load, Result any](share func(Load) float64, call func(context.Context, []Load) (Result, error)) *convoy[Load, Result] {
	return &convoy[Load, Result]{call: call, share: share, road: make(chan struct{}, 1)}
}

// send returns the result of the call that took the load, and the load's place in it.
func (c *convoy[Load, Result]) send(ctx context.Context, load Load) (result Result, place int, err error) {
	for ctx.Err() == nil {
		t, place := c.join(load)
		if place == 0 {
			c.lead(ctx, t)
		}
		select {
		case <-t.done:
			if !t.abandoned {
				return t.result, place, t.err
			}
		case <-ctx.Done():
		}
	}
	return result, 0, ctx.Err()
}

func (c *convoy[Load, Result]) join(load Load) (_ *trip[Load, Result], place int) {
	share := c.share(load)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.forming == nil || c.forming.taken+share > 1 {
		c.forming = &trip[Load, Result]{done: make(chan struct{})}
	}
	t := c.forming
	t.loads, t.taken = append(t.loads, load), t.taken+share
	return t, len(t.loads) - 1
}

func (c *convoy[Load, Result]) lead(ctx context.Context, t *trip[Load, Result]) {
	defer close(t.done)
	select {
	case c.road <- struct{}{}:
		defer func() { <-c.road }()
	case <-ctx.Done():
	}
	c.mu.Lock()
	if c.forming == t {
		c.forming = nil
	}
	c.mu.Unlock()
	if t.err = ctx.Err(); t.err == nil {
		t.result, t.err = c.call(ctx, t.loads)
	}
	t.abandoned = t.err != nil && ctx.Err() != nil
}
