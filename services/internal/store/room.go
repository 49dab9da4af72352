package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"
)

// ErrFull means that the store has room only for the requests that it has taken.
var ErrFull = errors.New("the store is full: give NATS more storage, or lower BALLAST_RETENTION")

const (
	// leastReserve covers heartbeats, cancels, and what is taken between two measurements.
	leastReserve = 8 << 20
	// resultBytes is a generous size for a request's result and its share of a commit.
	resultBytes = 2 << 10
	// leastCredit is how much may be written between two measurements of a small store.
	leastCredit = 256 << 10
	// remeasureAfter is how often a full store is measured.
	remeasureAfter = time.Second
	// overdraft is how much may be written during a measurement.
	overdraft = leastReserve / 4
)

// room keeps storage free for finishing the requests that have been taken.
//
// A client cannot read a server's limit, and a server that reaches it stops all
// writes. But it refuses to reserve more than it has. So an empty stream reserves
// what the store uses and will need, and a refusal of that means full.
type room struct {
	mu sync.Mutex
	// credit is how many more bytes may be written before the next measurement.
	credit    int64
	fullAt    time.Time
	measuring bool
	measured  chan struct{}
	doubts    sync.Once
}

// claimRoom returns [ErrFull] unless a request of this size may be stored.
func (s *Store) claimRoom(ctx context.Context, bytes int) error {
	// The request is stored once, and again as its service's state.
	r, cost := &s.room, int64(2*bytes+resultBytes)
	measured, mine, overdrawn := r.measurement(cost)
	if mine {
		go func() {
			defer close(measured)
			credit, err := s.reserveRoom(context.WithoutCancel(ctx), cost)
			r.note(credit, err, s.log)
		}()
	}
	if overdrawn {
		select {
		case <-measured:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return r.spend(cost)
}

// measurement returns a channel that closes when the latest measurement is done, and
// whether the caller must make it. Requests go on meanwhile, until they overdraw the credit.
func (r *room) measurement(cost int64) (done chan struct{}, mine, overdrawn bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if mine = r.credit < cost && !r.measuring && time.Since(r.fullAt) > remeasureAfter; mine {
		r.measuring, r.measured = true, make(chan struct{})
	}
	return r.measured, mine, r.measuring && r.fullAt.IsZero() && r.credit-cost < -overdraft
}

func (r *room) note(credit int64, err error, log *slog.Logger) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch r.measuring = false; {
	case err == nil:
		r.credit, r.fullAt = credit, time.Time{}
	case hasCode(err, codeNoStorage, codeNoResources):
		r.credit, r.fullAt = 0, time.Now()
	case r.fullAt.IsZero():
		// Doubt is no reason to refuse a request.
		r.credit = leastCredit
		r.doubts.Do(func() { log.Warn("cannot tell how much room the store has", "cause", err) })
	}
}

func (r *room) spend(cost int64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.fullAt.IsZero() {
		return ErrFull
	}
	r.credit -= cost
	return nil
}

func (s *Store) reserveRoom(ctx context.Context, cost int64) (credit int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	checkpoint, err := s.Checkpoint(ctx)
	if err != nil {
		return 0, err
	}
	var used, owed uint64
	for _, stream := range []*stream{s.requests.stream, s.state.stream, s.submissions} {
		info, err := stream.info(ctx)
		if err != nil {
			return 0, err
		}
		state := info.State
		if used += state.Bytes; stream == s.requests.stream {
			unfinished := checkpoint.Unfinished + state.LastSeq - min(state.LastSeq, checkpoint.ReadThrough)
			owed = unfinished * (resultBytes + state.Bytes/max(state.Msgs, 1))
		}
	}
	credit = max(leastCredit, int64(used/64)) + cost
	needed := int64(used+used/8+owed) + credit + leastReserve

	info, err := s.reserve.info(ctx)
	if err != nil {
		return 0, err
	}
	if config := info.Config; needed > config.MaxBytes || needed < config.MaxBytes/2 {
		config.MaxBytes = needed + needed/16
		if _, err := s.js.UpdateStream(ctx, config); err != nil {
			return 0, fmt.Errorf("reserve %d bytes: %w", config.MaxBytes, err)
		}
	}
	return credit, nil
}
