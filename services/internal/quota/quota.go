// Package quota refuses new requests while the store still has enough space to finish the accepted ones.
//
// A client cannot read a server's storage limit, and a server that reaches it stops all
// writes. But a server refuses to reserve more than it has. So an empty stream reserves
// what the store uses and will need, and a refusal of that means that the store is full.
package quota

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// ErrFull means that the store has space only for the requests that it has accepted.
var ErrFull = errors.New("the store is full: give NATS more storage, or lower BALLAST_RETENTION")

const (
	// minReserve covers heartbeats, cancels, and requests accepted between two measurements.
	minReserve = 8 << 20
	// resultBytes is a generous size for a request's result and its part of a commit.
	resultBytes = 2 << 10
	// minCredit is how much may be written between two measurements of a small store.
	minCredit = 256 << 10
	// remeasureAfter is how often a full store is measured.
	remeasureAfter = time.Second
	// maxOverdraft is how much may be written beyond the credit during a measurement.
	maxOverdraft = minReserve / 4
)

// Quota tracks the free space of one store.
type Quota struct {
	client     *jskv.Client
	checkpoint func(context.Context) (record.Checkpoint, error)
	reserve    *jskv.Stream
	// counted are the streams that grow with requests. The first holds the requests themselves.
	counted []*jskv.Stream

	mu sync.Mutex
	// credit is how many more bytes may be written before the next measurement.
	credit    int64
	fullAt    time.Time
	measuring bool
	measured  chan struct{}
	warnOnce  sync.Once
}

// New declares the reserve stream. Checkpoint tells how many of the requests are unfinished.
func New(client *jskv.Client, checkpoint func(context.Context) (record.Checkpoint, error), requests *jskv.Stream, others ...*jskv.Stream) *Quota {
	reserve := client.DeclareStream(jetstream.StreamConfig{Name: "BALLAST_RESERVE", Description: "Stays empty. Its max_bytes keeps room for Ballast's other streams."})
	return &Quota{client: client, checkpoint: checkpoint, reserve: reserve, counted: append([]*jskv.Stream{requests}, others...)}
}

// Claim returns [ErrFull] unless a request of this size may be stored.
func (q *Quota) Claim(ctx context.Context, bytes int) error {
	// The request is stored once, and again as its service's state.
	cost := int64(2*bytes + resultBytes)
	measured, overdrawn := q.measureIfDue(ctx, cost)
	if overdrawn {
		select {
		case <-measured:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.fullAt.IsZero() {
		return ErrFull
	}
	q.credit -= cost
	return nil
}

// measureIfDue starts a measurement if the credit is used up. It returns a channel that closes
// when the latest measurement is done. Only a request that overdraws the credit must wait for it.
func (q *Quota) measureIfDue(ctx context.Context, cost int64) (measured <-chan struct{}, overdrawn bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.credit < cost && !q.measuring && time.Since(q.fullAt) > remeasureAfter {
		q.measuring, q.measured = true, make(chan struct{})
		go func() { q.endMeasurement(q.measure(context.WithoutCancel(ctx), cost)) }()
	}
	return q.measured, q.measuring && q.fullAt.IsZero() && q.credit-cost < -maxOverdraft
}

func (q *Quota) endMeasurement(credit int64, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.measuring = false
	close(q.measured)
	switch {
	case err == nil:
		q.credit, q.fullAt = credit, time.Time{}
	case jskv.IsOutOfStorage(err):
		q.credit, q.fullAt = 0, time.Now()
	case q.fullAt.IsZero():
		// If measuring fails, accept writes.
		q.credit = minCredit
		q.warnOnce.Do(func() { q.client.Log.Warn("cannot measure the store's free space", "cause", err) })
	}
}

// measure resizes the reservation to fit the store's current use, and returns the new credit.
func (q *Quota) measure(ctx context.Context, cost int64) (credit int64, err error) {
	ctx, cancel := context.WithTimeout(ctx, jskv.CallTimeout)
	defer cancel()
	checkpoint, err := q.checkpoint(ctx)
	if err != nil {
		return 0, err
	}
	var used, toFinish uint64
	for i, stream := range q.counted {
		info, err := stream.LeaderInfo(ctx)
		if err != nil {
			return 0, err
		}
		state := info.State
		used += state.Bytes
		if i == 0 {
			unfinished := checkpoint.Unfinished + state.LastSeq - min(state.LastSeq, checkpoint.ReadThrough)
			toFinish = unfinished * (resultBytes + state.Bytes/max(state.Msgs, 1))
		}
	}
	credit = max(minCredit, int64(used/64)) + cost
	needed := int64(used+used/8+toFinish) + credit + minReserve

	info, err := q.reserve.LeaderInfo(ctx)
	if err != nil {
		return 0, err
	}
	if config := info.Config; needed > config.MaxBytes || needed < config.MaxBytes/2 {
		config.MaxBytes = needed + needed/16
		if _, err := q.client.JS.UpdateStream(ctx, config); err != nil {
			return 0, fmt.Errorf("reserve %d bytes: %w", config.MaxBytes, err)
		}
	}
	return credit, nil
}
