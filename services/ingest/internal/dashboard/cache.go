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
func (c *cache[Model, Entry]) read(ctx context.Context, visit func(Model)) error {
	entry := c.start()
	select {
	case <-entry.ready:
	case <-ctx.Done():
		return ctx.Err()
	}
	if entry.err == nil {
		entry.mu.Lock()
		defer entry.mu.Unlock()
		visit(entry.model)
	}
	return entry.err
}

func (c *cache[Model, Entry]) start() *cacheEntry[Model] {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current == nil || !c.current.expiry.Reset(cacheIdleTimeout) {
		ctx, cancel := context.WithCancel(c.ctx)
		entry := &cacheEntry[Model]{model: c.newModel(), ready: make(chan struct{}), expiry: time.AfterFunc(cacheIdleTimeout, cancel)}
		c.current = entry
		go func() {
			defer cancel()
			c.follow(ctx, entry)
			c.mu.Lock()
			defer c.mu.Unlock()
			entry.expiry.Stop()
			if c.current == entry {
				c.current = nil
			}
		}()
	}
	return c.current
}

func (c *cache[Model, Entry]) follow(ctx context.Context, entry *cacheEntry[Model]) {
	apply := func(change Entry) {
		entry.mu.Lock()
		defer entry.mu.Unlock()
		entry.model.apply(change)
	}
	watcher, err := c.open(ctx)
	if err == nil {
		err = watcher.CatchUp(ctx, apply)
	}
	entry.err = err
	close(entry.ready)
	if err == nil {
		_ = watcher.Run(ctx, apply) // The next read starts a new watcher, and gets the error if it persists.
	}
}
