package ingest

import (
	"context"
	"fmt"
	"sync"

	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/services/internal/record"
)

var errFull = fmt.Errorf("the queue is full, with %d unfinished requests; is a worker running?", limit.Unfinished)

// backlog bounds the number of unfinished requests, at almost no cost: every
// write since the worker's checkpoint is taken for a request, and the checkpoint
// is read again only when that guess reaches the limit.
type backlog struct {
	mu         sync.Mutex
	checkpoint record.Checkpoint
	latest     uint64
}

// saw takes note of a request's sequence.
func (b *backlog) saw(sequence uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.latest = max(b.latest, sequence)
}

func (b *backlog) full(ctx context.Context, read func(context.Context) (record.Checkpoint, error)) (bool, error) {
	if !b.atLimit(record.Checkpoint{}) {
		return false, nil
	}
	checkpoint, err := read(ctx)
	return b.atLimit(checkpoint), err
}

func (b *backlog) atLimit(news record.Checkpoint) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if news.ReadThrough > b.checkpoint.ReadThrough {
		b.checkpoint = news
	}
	unread := b.latest - min(b.latest, b.checkpoint.ReadThrough)
	return b.checkpoint.Unfinished+unread >= limit.Unfinished
}
