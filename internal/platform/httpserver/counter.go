package httpserver

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

// A wait polls often at first, and seldom for calls that last for hours.
const firstPoll, slowestPoll = 2 * time.Millisecond, 200 * time.Millisecond

// Counter counts open work. Unlike a [sync.WaitGroup], it may rise from zero during a wait, and a wait can be given up.
type Counter struct{ open atomic.Int64 }

// Add counts one more.
func (c *Counter) Add() { c.open.Add(1) }

// Done counts one less.
func (c *Counter) Done() { c.open.Add(-1) }

// Wait returns nil once it has seen the count at zero. It polls, so that counting costs a call no lock.
func (c *Counter) Wait(ctx context.Context) error {
	for delays := backoff.New(firstPoll, slowestPoll); c.open.Load() > 0; {
		if err := delays.Wait(ctx); err != nil {
			return err
		}
	}
	return nil
}
