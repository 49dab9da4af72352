package dashboard

import (
	"context"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// mirrorLinger is how long a mirror outlasts its last reader.
const mirrorLinger = 2 * time.Minute

// model is built up from a feed's entries.
type model[Entry any] interface{ note(Entry) }

// mirror keeps a model in step with a feed, but only while someone reads it.
type mirror[Model model[Entry], Entry any] struct {
	ctx   context.Context
	blank func() Model
	open  func(context.Context) (*jskv.Watcher[Entry], error)

	mu      sync.Mutex
	current *reflection[Model] // nil while nobody reads
}

// reflection is a model for as long as one feed lasts.
type reflection[Model any] struct {
	mu    sync.Mutex
	model Model
	// settled is closed once the model has caught up, or err says why it cannot.
	settled chan struct{}
	err     error
	expiry  *time.Timer
}

func newMirror[Model model[Entry], Entry any](ctx context.Context, blank func() Model, open func(context.Context) (*jskv.Watcher[Entry], error)) *mirror[Model, Entry] {
	return &mirror[Model, Entry]{ctx: ctx, blank: blank, open: open}
}

// read hands over the model, which holds still meanwhile. If ctx ends first, the
// model goes on catching up, so a later call need not start over.
func (m *mirror[Model, Entry]) read(ctx context.Context, look func(Model)) error {
	r := m.wake()
	select {
	case <-r.settled:
	case <-ctx.Done():
		return ctx.Err()
	}
	if r.err == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		look(r.model)
	}
	return r.err
}

func (m *mirror[Model, Entry]) wake() *reflection[Model] {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current == nil || !m.current.expiry.Reset(mirrorLinger) {
		ctx, cancel := context.WithCancel(m.ctx)
		r := &reflection[Model]{model: m.blank(), settled: make(chan struct{}), expiry: time.AfterFunc(mirrorLinger, cancel)}
		m.current = r
		go func() {
			defer cancel()
			m.follow(ctx, r)
			m.drop(r)
		}()
	}
	return m.current
}

func (m *mirror[Model, Entry]) follow(ctx context.Context, r *reflection[Model]) {
	note := func(entry Entry) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.model.note(entry)
	}
	feed, err := m.open(ctx)
	if err == nil {
		err = feed.CatchUp(ctx, note)
	}
	r.err = err
	close(r.settled)
	if err == nil {
		_ = feed.Run(ctx, note) // The next reader starts afresh, and meets any fault that lasts.
	}
}

func (m *mirror[Model, Entry]) drop(r *reflection[Model]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.expiry.Stop(); m.current == r {
		m.current = nil
	}
}
