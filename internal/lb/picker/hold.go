package picker

import (
	"container/list"
	"context"
	"fmt"
	"time"
)

const (
	// maxHeld bounds the number of held calls. One more has the oldest refused.
	maxHeld = 4096
	// maxHoldTime bounds how long a call is held, unless the harmed calls had waited longer at the nodes.
	maxHoldTime = 30 * time.Second
	// releaseTime is about how long the held calls take to leave once the limiter has given up.
	releaseTime = 5 * time.Second
	// holdInterval is how often held calls are looked at when no call ends.
	holdInterval = 25 * time.Millisecond
)

// HeldCall is a call that waits for the limiter to admit it.
type HeldCall struct {
	since   time.Duration
	deliver func(Call, error)
	element *list.Element // in Balancer.held, or nil once the call is delivered or canceled
}

// Hold is for a call that [Balancer.Pick] has refused with [ErrOverloaded]. It has deliver
// called once, with a node or an error, unless the call is canceled first. The
// newest call goes first, as its caller is the most likely to be still waiting.
//
// deliver runs under the balancer's lock, so it must neither block nor use the balancer.
func (b *Balancer) Hold(deliver func(Call, error)) *HeldCall {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.clock.Now()
	h := &HeldCall{since: now, deliver: deliver}
	if b.limiter.target == 0 {
		// It was not the limiter that refused the call, but one of the essay's policies, which hold none.
		deliver(Call{}, ErrOverloaded)
		return h
	}
	h.element = b.held.PushBack(h)
	b.release(now)
	return h
}

// Cancel withdraws a held call. It returns false if the call was delivered already.
func (b *Balancer) Cancel(h *HeldCall) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if h.element == nil {
		return false
	}
	b.unhold(h.element)
	return true
}

// Wait is [Balancer.Hold] for a goroutine. If ctx ends first, the error matches both that and [ErrOverloaded].
func (b *Balancer) Wait(ctx context.Context) (Call, error) {
	type result struct {
		call Call
		err  error
	}
	delivered := make(chan result, 1)
	held := b.Hold(func(call Call, err error) { delivered <- result{call, err} })
	select {
	case r := <-delivered:
		return r.call, r.err
	case <-ctx.Done():
	}
	if !b.Cancel(held) {
		r := <-delivered
		r.call.Discard()
	}
	return Call{}, fmt.Errorf("%w: %w", ErrOverloaded, ctx.Err())
}

func (b *Balancer) unhold(element *list.Element) *HeldCall {
	h, _ := b.held.Remove(element).(*HeldCall)
	h.element = nil
	return h
}

// release sends the held calls that the limiter admits, and refuses those that are past the bounds.
func (b *Balancer) release(now time.Duration) {
	for b.held.Len() > 0 && b.mayRelease(now) {
		call, err := b.begin(now)
		call.held = true
		b.unhold(b.held.Back()).deliver(call, err)
	}
	for b.held.Len() > 0 {
		oldest, _ := b.held.Front().Value.(*HeldCall)
		if b.held.Len() <= maxHeld && now-oldest.since < max(maxHoldTime, b.limiter.wait) {
			break
		}
		b.unhold(oldest.element).deliver(Call{}, ErrOverloaded)
	}
	if b.held.Len() > 0 && !b.timerSet {
		b.timerSet = true
		b.clock.AfterFunc(holdInterval, b.releaseOnTimer)
	}
}

// mayRelease spreads the calls out once the limiter has given up, as all at once they would be a burst.
func (b *Balancer) mayRelease(now time.Duration) bool {
	switch {
	case len(b.nodes) == 0:
		return true
	case !b.limiter.admits(now):
		return false
	case b.limiter.on:
		return true
	case now < b.nextRelease:
		return false
	}
	b.nextRelease = max(b.nextRelease, now-holdInterval) + min(holdInterval, releaseTime/time.Duration(b.held.Len()))
	return true
}

func (b *Balancer) releaseOnTimer() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.timerSet = false
	b.release(b.clock.Now())
}
