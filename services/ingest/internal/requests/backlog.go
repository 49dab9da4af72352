package requests

import (
	"context"
	"fmt"
	"sync"

	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// ErrQueueFull means that there are too many unfinished requests to accept another.
var ErrQueueFull = fmt.Errorf("the queue is full, with %d unfinished requests; is a worker running?", limit.Unfinished)

// backlog limits the number of unfinished requests. It counts each write since the worker's
// checkpoint as a request, and reads the checkpoint again only when that estimate reaches the limit.
type backlog struct {
	mu         sync.Mutex
	checkpoint record.Checkpoint
	latest     uint64
}

// advance records the sequence of a stored request.
func (b *backlog) advance(sequence uint64) {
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

func (b *backlog) atLimit(newer record.Checkpoint) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if newer.ReadThrough > b.checkpoint.ReadThrough {
		b.checkpoint = newer
	}
	unread := b.latest - min(b.latest, b.checkpoint.ReadThrough)
	return b.checkpoint.Unfinished+unread >= limit.Unfinished
}
