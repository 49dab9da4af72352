// Package session gives API calls, which can come at any time, the store of the current NATS connection.
package session

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/internal/store"
)

var (
	// ErrNoStore means that there is no session, or that it ended during the call.
	ErrNoStore = errors.New("ingest cannot use the store")
	// ErrSlow means that the call timed out.
	ErrSlow = errors.New("the store has not answered yet")
)

// AnswerTimeout leaves time for the network within Singularity's limit of 2 s.
const AnswerTimeout = 1500 * time.Millisecond

// Holder holds the store of the current session, which lasts from a connect until the next disconnect.
type Holder struct {
	mu    sync.Mutex
	store *store.Store // nil between sessions
	// ctx ends with the latest session.
	ctx context.Context
	// opened is closed while there is a session.
	opened chan struct{}
}

// NewHolder returns a holder with no session.
func NewHolder() *Holder { return &Holder{opened: make(chan struct{})} }

// Open makes s the current store until release is called. The session ends with ctx.
func (h *Holder) Open(ctx context.Context, s *store.Store) (release func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.store, h.ctx = s, ctx
	close(h.opened)
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.store, h.opened = nil, make(chan struct{})
	}
}

func (h *Holder) current() (context.Context, *store.Store, <-chan struct{}) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.ctx, h.store, h.opened
}

// Ready returns [ErrNoStore] unless there is a session.
func (h *Holder) Ready() error {
	if _, s, _ := h.current(); s == nil {
		return ErrNoStore
	}
	return nil
}

// Done returns a channel that is closed when the latest session ends. Call it from inside [Use].
func (h *Holder) Done() <-chan struct{} {
	ctx, _, _ := h.current()
	return ctx.Done()
}

// Use waits for a session and runs work on its store, all within the timeout. Work's context also ends with the session.
func Use[T any](ctx context.Context, h *Holder, timeout time.Duration, work func(context.Context, *store.Store) (T, error)) (result T, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	session, s, opened := h.current()
	for ; s == nil; session, s, opened = h.current() {
		select {
		case <-opened:
		case <-ctx.Done():
			return result, ErrNoStore
		}
	}
	defer context.AfterFunc(session, cancel)()
	result, err = work(ctx, s)
	if err != nil && session.Err() != nil {
		err = ErrNoStore
	} else if errors.Is(err, context.DeadlineExceeded) {
		err = ErrSlow
	}
	return result, err
}

// UseLong is [Use] for a read that may be large. It fails at once if there is no session.
func UseLong[T any](ctx context.Context, h *Holder, work func(context.Context, *store.Store) (T, error)) (result T, err error) {
	if err := h.Ready(); err != nil {
		return result, err
	}
	return Use(ctx, h, 30*time.Second, work)
}
