package ingest

import (
	"context"
	"errors"
	"sync"

	"github.com/ballast-lb/ballast/services/internal/store"
)

var errNoStore = errors.New("ingest has no connection to NATS")

// session is the store, from one connect until the next disconnect.
type session struct {
	*store.Store
	// ctx ends with the session.
	ctx     context.Context
	backlog backlog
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

// use waits for a session and runs work on it. Work's context also ends with the session.
func (l *link) use(ctx context.Context, work func(context.Context, *session) error) error {
	s, opened := l.state()
	for ; s == nil; s, opened = l.state() {
		select {
		case <-opened:
		case <-ctx.Done():
			return errNoStore
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	err := work(ctx, s)
	if err != nil && s.ctx.Err() != nil {
		return errNoStore
	}
	return err
}
