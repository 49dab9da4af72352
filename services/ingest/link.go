package ingest

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/ingest/internal/dashboard"
	"github.com/ballast-lb/ballast/services/internal/store"
)

var (
	errNoStore = errors.New("ingest has no connection to NATS")
	errSlow    = errors.New("the store has not answered yet")
)

// session is the store, from one connect until the next disconnect.
type session struct {
	*store.Store
	// ctx ends with the session.
	ctx     context.Context
	backlog backlog
	log     *slog.Logger
	meters  *meters
	board   *dashboard.Board
}

// link lets calls, which come at any time, use whichever session is open.
type link struct {
	mu      sync.Mutex
	current *session
	// opened is closed while there is a session.
	opened chan struct{}
}

func newLink() *link { return &link{opened: make(chan struct{})} }

func (l *link) open(s *session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.current = s
	close(l.opened)
}

func (l *link) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.current, l.opened = nil, make(chan struct{})
}

func (l *link) state() (*session, <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current, l.opened
}

func (l *link) up() error {
	if s, _ := l.state(); s == nil {
		return errNoStore
	}
	return nil
}

// useFor waits for a session and runs work on it, all within the given time.
// Work's context also ends with the session.
func (l *link) useFor(ctx context.Context, patience time.Duration, work func(context.Context, *session) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	s, opened := l.state()
	for ; s == nil; s, opened = l.state() {
		select {
		case <-opened:
		case <-ctx.Done():
			return errNoStore
		}
	}
	defer context.AfterFunc(s.ctx, cancel)()
	switch err := work(ctx, s); {
	case err != nil && s.ctx.Err() != nil:
		return errNoStore
	case errors.Is(err, context.DeadlineExceeded):
		return errSlow
	default:
		return err
	}
}
