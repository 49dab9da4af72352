package requests

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/store"
)

const (
	// retryTimeout is longer than a NATS election or restart.
	retryTimeout = 30 * time.Second
	// A write that was sent during an election may never be answered.
	attemptTimeout = 3 * time.Second

	// maxPendingBytes limits the memory of writes that wait for the store. Each
	// counts as at least minWriteBytes, for its goroutine.
	maxPendingBytes, minWriteBytes = 256 << 20, 16 << 10
	// maxUnverifiedBytes is the part of that which callers may fill before their keys are known to be valid.
	maxUnverifiedBytes = maxPendingBytes / 4
)

var (
	errOverloaded = errors.New("too many writes are waiting for the store, so this one was dropped")
	// ErrStopping means that ingest will not try the write, or not again.
	ErrStopping = errors.New("ingest is stopping")
)

// write is a change to the store that is safe to repeat.
type write struct {
	caller               Caller
	requestID, serviceID string
	// queue keeps order: a write starts after the previous one in its queue has ended.
	queue   string
	bytes   int
	attempt func(context.Context, *store.Store, lbr.Sender) (Result, error)
}

// writer keeps retrying a write after its caller has had a 504, because Singularity may then only poll.
type writer struct {
	sessions *session.Holder
	log      *slog.Logger
	metrics  *serviceMetrics

	ctx     context.Context
	abandon context.CancelFunc
	running sync.WaitGroup

	mu                            sync.Mutex
	closed                        bool
	last                          map[string]*pending // by queue
	byRequest                     map[string][]*pending
	pendingBytes, unverifiedBytes int
}

// pending is a write that has been started.
type pending struct {
	// done is closed once result and err are set.
	done   chan struct{}
	result Result
	err    error
	// lastErr is why the queue's latest attempt failed, if it did. The queue's writes share it.
	lastErr *atomic.Pointer[error]
}

func (p *pending) cause() error { return *cmp.Or(p.lastErr.Load(), &session.ErrSlow) }

func newWriter(sessions *session.Holder, log *slog.Logger, metrics *serviceMetrics) *writer {
	ctx, abandon := context.WithCancel(context.Background())
	return &writer{sessions: sessions, log: log, metrics: metrics, ctx: ctx, abandon: abandon, last: map[string]*pending{}, byRequest: map[string][]*pending{}}
}

// do returns the write's result, or why there is none yet.
func (w *writer) do(write write) (_ Result, err error) {
	defer func() { w.metrics.countUnstored(err) }()
	p, err := w.start(write)
	if err != nil {
		return Result{}, err
	}
	select {
	case <-p.done:
		return p.result, p.err
	case <-time.After(session.AnswerTimeout):
		return Result{}, w.stillTrying(p)
	}
}

func (w *writer) stillTrying(p *pending) error {
	return fmt.Errorf("%w; Ballast goes on trying for up to %v", cmp.Or(w.sessions.Ready(), p.cause()), retryTimeout)
}

// find returns a write for the request that has not ended, or nil.
func (w *writer) find(requestID string) *pending {
	w.mu.Lock()
	defer w.mu.Unlock()
	return cmp.Or(w.byRequest[requestID]...)
}

func (w *writer) start(write write) (*pending, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	size, unverified := max(write.bytes, minWriteBytes), 0
	if write.caller.Verify != nil {
		unverified = size
	}
	switch {
	case w.closed:
		return nil, ErrStopping
	case w.pendingBytes+size > maxPendingBytes, w.unverifiedBytes+unverified > maxUnverifiedBytes:
		return nil, errOverloaded
	}
	p, previous := &pending{done: make(chan struct{}), lastErr: new(atomic.Pointer[error])}, w.last[write.queue]
	if previous != nil {
		p.lastErr = previous.lastErr
	}
	w.last[write.queue], w.byRequest[write.requestID] = p, append(w.byRequest[write.requestID], p)
	w.pendingBytes, w.unverifiedBytes = w.pendingBytes+size, w.unverifiedBytes+unverified
	w.running.Go(func() {
		ctx, cancel := context.WithTimeout(w.ctx, retryTimeout)
		defer cancel()
		if previous != nil {
			<-previous.done
		}
		p.result, p.err = w.retry(ctx, write, p)

		w.mu.Lock()
		defer w.mu.Unlock()
		w.pendingBytes, w.unverifiedBytes = w.pendingBytes-size, w.unverifiedBytes-unverified
		if w.last[write.queue] == p {
			delete(w.last, write.queue)
		}
		w.byRequest[write.requestID] = slices.DeleteFunc(w.byRequest[write.requestID], func(other *pending) bool { return other == p })
		if len(w.byRequest[write.requestID]) == 0 {
			delete(w.byRequest, write.requestID)
		}
		close(p.done)
	})
	return p, nil
}

// retry attempts the write until it succeeds, its caller is denied, or ctx ends.
func (w *writer) retry(ctx context.Context, write write, p *pending) (Result, error) {
	delays := backoff.New(10*time.Millisecond, 500*time.Millisecond)
	for ctx.Err() == nil {
		result, err := session.Use(ctx, w.sessions, attemptTimeout, func(ctx context.Context, s *store.Store) (Result, error) {
			sender, err := write.caller.identify(ctx, s)
			if err != nil {
				return Result{}, err
			}
			return write.attempt(ctx, s, sender)
		})
		denied := errors.As(err, new(DeniedError))
		if denied {
			w.log.Warn("dropped a write whose key turned out not to be valid", "request", write.requestID, "service", write.serviceID)
		}
		if err == nil || denied {
			p.lastErr.Store(nil)
			return result, err
		}
		p.lastErr.Store(&err)
		_ = delays.Wait(ctx)
	}
	err := p.cause()
	if w.ctx.Err() != nil {
		err = ErrStopping
	}
	w.metrics.abandoned.Inc()
	w.log.Error("gave up a write to the store", "request", write.requestID, "service", write.serviceID, "cause", err)
	return Result{}, err
}

func (w *writer) refuseNew() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed = true
}
