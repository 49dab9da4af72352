// Package backoff gives retry loops their delays: exponential, with jitter.
package backoff

import (
	"context"
	"time"

	"github.com/cenkalti/backoff/v5"
)

// jitter is the most by which a delay is shortened or lengthened at random, so
// that processes that fail together do not retry together.
const jitter = 0.2

// Backoff is the series of delays of one retry loop. Reset restarts it. It is not safe for concurrent use.
type Backoff struct{ backoff.ExponentialBackOff }

// New returns delays that start at about first, and double up to about longest.
func New(first, longest time.Duration) *Backoff {
	return &Backoff{backoff.ExponentialBackOff{InitialInterval: first, MaxInterval: longest, Multiplier: 2, RandomizationFactor: jitter}}
}

// Next returns the next delay.
func (b *Backoff) Next() time.Duration { return b.NextBackOff() }

// Wait sleeps for the next delay. If ctx ends first, it returns ctx's error.
func (b *Backoff) Wait(ctx context.Context) error { return Sleep(ctx, b.Next()) }

// Sleep waits for a fixed delay. If ctx ends first, it returns ctx's error.
func Sleep(ctx context.Context, delay time.Duration) error {
	select {
	case <-time.After(delay):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
