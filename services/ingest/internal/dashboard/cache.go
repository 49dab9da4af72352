package dashboard

import (
	"context"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// cacheIdleTimeout is how long a cache is kept after its last read.
const cacheIdleTimeout = 2 * time.Minute

// model is built from a watcher's entries.
type model[Entry any] interface{ apply(Entry) }

// cache keeps a model up to date from a watcher, but only while it is being read.
type cache[Model model[Entry], Entry any] struct {
	ctx      context.Context
	newModel func() Model
	open     func(context.Context) (*jskv.Watcher[Entry], error)

	mu      sync.Mutex
	current *cacheEntry[Model] // nil while nobody reads
}

// cacheEntry is the model that one watcher builds.
type cacheEntry[Model any] struct {
	mu    sync.Mutex
	model Model
	// ready is closed once the model has caught up, or err says why it cannot.
	ready  chan struct{}
	err    error
	expiry *time.Timer
}

func newCache[Model model[Entry], Entry any](ctx context.Context, newModel func() Model, open func(context.Context) (*jskv.Watcher[Entry], error)) *cache[Model, Entry] {
	return &cache[Model, Entry]{ctx: ctx, newModel: newModel, open: open}
}

// read passes the model to visit, under a lock. If ctx ends first, the model
// keeps loading, so a later call does not start again.
func (m *cache[Model, Entry]) read(ctx context.Context, visit func(Model)) error {
	r := m.start()
	select {
	case <-r.ready:
	case <-ctx.Done():
		return ctx.Err()
	}
	if r.err == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		visit(r.model)
	}
	return r.err
}

func (m *cache[Model, Entry]) start() *cacheEntry[Model] {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.current == nil || !m.current.expiry.Reset(cacheIdleTimeout) {
		ctx, cancel := context.WithCancel(m.ctx)
		r := &cacheEntry[Model]{model: m.newModel(), ready: make(chan struct{}), expiry: time.AfterFunc(cacheIdleTimeout, cancel)}
		m.current = r
		go func() {
			defer cancel()
			m.follow(ctx, r)
			m.drop(r)
		}()
	}
	return m.current
}

func (m *cache[Model, Entry]) follow(ctx context.Context, r *cacheEntry[Model]) {
	apply := func(entry Entry) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.model.apply(entry)
	}
	watcher, err := m.open(ctx)
	if err == nil {
		err = watcher.CatchUp(ctx, apply)
	}
	r.err = err
	close(r.ready)
	if err == nil {
		_ = watcher.Run(ctx, apply) // The next read starts a new watcher, and gets the error if it persists.
	}
}

func (m *cache[Model, Entry]) drop(r *cacheEntry[Model]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	r.expiry.Stop()
	if m.current == r {
		m.current = nil
	}
}
