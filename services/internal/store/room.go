package store

import (
	"context"
	"errors"
	"fmt"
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
	doubts    sync.Once
}

// claimRoom returns [ErrFull] unless a request of this size may be stored.
func (s *Store) claimRoom(ctx context.Context, bytes int) error {
	r := &s.room
	r.mu.Lock()
	defer r.mu.Unlock()
	// The request is stored once, and again as its service's state.
	cost := int64(2*bytes + resultBytes)
	if r.credit < cost && !r.measuring && time.Since(r.fullAt) > remeasureAfter {
		r.measuring = true
		r.mu.Unlock()
		credit, err := s.reserveRoom(ctx, cost)
		r.mu.Lock()
		switch r.measuring = false; {
		case err == nil:
			r.credit, r.fullAt = credit, time.Time{}
		case hasCode(err, codeNoStorage, codeNoResources):
			r.fullAt = time.Now()
		default:
			// Doubt is no reason to refuse a request.
			r.credit = leastCredit
			r.doubts.Do(func() { s.log.Warn("cannot tell how much room the store has", "cause", err) })
		}
	}
	if !r.fullAt.IsZero() {
		return ErrFull
	}
	r.credit -= cost
	return nil
}

func (s *Store) reserveRoom(ctx context.Context, cost int64) (credit int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, repeatAfter)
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
