package jskv

import (
	"context"
	"sync"
)

// Batcher merges concurrent calls. One call is in flight at a time, and callers that arrive meanwhile
// join the next. So a single caller never waits, and each caller's call starts after it arrived.
type Batcher[Item, Result any] struct {
	call func(context.Context, []Item) (Result, error)
	// size returns the fraction of a batch that an item fills, from 0 to 1.
	size     func(Item) float64
	inFlight chan struct{}

	mu   sync.Mutex
	next *batch[Item, Result]
}

// batch is the items of one call. Its first caller makes the call.
type batch[Item, Result any] struct {
	items []Item
	size  float64

	// done is closed once the fields below it are set.
	done   chan struct{}
	result Result
	err    error
	// abandoned is set if the first caller's context ended.
	abandoned bool
}

// NewBatcher returns a batcher that hands each batch to call.
func NewBatcher[Item, Result any](size func(Item) float64, call func(context.Context, []Item) (Result, error)) *Batcher[Item, Result] {
	return &Batcher[Item, Result]{call: call, size: size, inFlight: make(chan struct{}, 1)}
}

// Do returns the result of the call that included the item, and the item's index in its batch.
func (b *Batcher[Item, Result]) Do(ctx context.Context, item Item) (result Result, index int, err error) {
	for ctx.Err() == nil {
		joined, index := b.join(item)
		if index == 0 {
			b.send(ctx, joined)
		}
		select {
		case <-joined.done:
			if !joined.abandoned {
				return joined.result, index, joined.err
			}
		case <-ctx.Done():
		}
	}
	return result, 0, ctx.Err()
}

func (b *Batcher[Item, Result]) join(item Item) (_ *batch[Item, Result], index int) {
	size := b.size(item)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next == nil || b.next.size+size > 1 {
		b.next = &batch[Item, Result]{done: make(chan struct{})}
	}
	b.next.items, b.next.size = append(b.next.items, item), b.next.size+size
	return b.next, len(b.next.items) - 1
}

func (b *Batcher[Item, Result]) send(ctx context.Context, own *batch[Item, Result]) {
	defer close(own.done)
	select {
	case b.inFlight <- struct{}{}:
		defer func() { <-b.inFlight }()
	case <-ctx.Done():
	}
	b.mu.Lock()
	if b.next == own {
		b.next = nil
	}
	b.mu.Unlock()
	own.err = ctx.Err()
	if own.err == nil {
		own.result, own.err = b.call(ctx, own.items)
	}
	own.abandoned = own.err != nil && ctx.Err() != nil
}
