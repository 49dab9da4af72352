package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	// answerWithin leaves room for the network inside Singularity's limit of 2 s.
	answerWithin = 1500 * time.Millisecond
	// keepTrying outlasts a broker election, and a restart.
	keepTrying = 30 * time.Second
	// A write that was sent during an election may never be answered.
	attemptTimeout = 3 * time.Second

	// maxPendingBytes bounds the memory of writes that wait for the store. Each
	// counts as at least leastWriteBytes, for its goroutine.
	maxPendingBytes, leastWriteBytes = 256 << 20, 16 << 10
)

var (
	errTooMany  = errors.New("too many writes are waiting for the store, so this one was dropped")
	errStopping = errors.New("ingest is stopping")
)

// write is a change to the store that is safe to repeat.
type write struct {
	requestID string
	// line keeps order: a write starts once the one before it in its line has ended.
	line  string
	bytes int
	try   func(context.Context, *session) (lbr.Response, error)
}

// serviceID is empty for a cancel, whose line starts with a slash.
func (w write) serviceID() string {
	if strings.HasPrefix(w.line, "/") {
		return ""
	}
	return w.line
}

// writer goes on trying a write after its caller has been told 504, because
// Singularity may then only poll.
type writer struct {
	link   *link
	log    *slog.Logger
	meters *meters

	ctx     context.Context
	abandon context.CancelFunc

	mu           sync.Mutex
	last         map[string]*pending // by line
	pendingBytes int
}

// pending is a write that has been started.
type pending struct {
	// done is closed once response and err are set.
	done     chan struct{}
	response lbr.Response
	err      error
	// holdUp is why the line's latest attempt failed, if it did. The line's writes share it.
	holdUp *atomic.Pointer[error]
}

func newWriter(link *link, log *slog.Logger, meters *meters) *writer {
	ctx, abandon := context.WithCancel(context.Background())
	return &writer{link: link, log: log, meters: meters, ctx: ctx, abandon: abandon, last: map[string]*pending{}}
}

// do returns the write's response, or why there is none yet.
func (w *writer) do(write write) (_ lbr.Response, err error) {
	defer func() { w.meters.countUnstored(err) }()
	p, err := w.start(write)
	if err != nil {
		return lbr.Response{}, err
	}
	select {
	case <-p.done:
		return p.response, p.err
	case <-time.After(answerWithin):
	}
	if err = w.link.up(); err == nil {
		err = *cmp.Or(p.holdUp.Load(), &errSlow)
	}
	return lbr.Response{}, fmt.Errorf("%w; Ballast goes on trying for up to %v", err, keepTrying)
}

func (w *writer) start(write write) (*pending, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	size := max(write.bytes, leastWriteBytes)
	if w.pendingBytes+size > maxPendingBytes {
		return nil, errTooMany
	}
	p, before := &pending{done: make(chan struct{}), holdUp: new(atomic.Pointer[error])}, w.last[write.line]
	if before != nil {
		p.holdUp = before.holdUp
	}
	w.last[write.line] = p
	w.pendingBytes += size
	go func() {
		ctx, cancel := context.WithTimeout(w.ctx, keepTrying)
		defer cancel()
		if before != nil {
			<-before.done
		}
		w.persist(ctx, write, p)

		w.mu.Lock()
		defer w.mu.Unlock()
		if w.pendingBytes -= size; w.last[write.line] == p {
			delete(w.last, write.line)
		}
		close(p.done)
	}()
	return p, nil
}

func (w *writer) persist(ctx context.Context, write write, p *pending) {
	for pause := 10 * time.Millisecond; ctx.Err() == nil; pause = min(2*pause, 500*time.Millisecond) {
		err := w.link.useFor(ctx, attemptTimeout, func(ctx context.Context, s *session) (err error) {
			p.response, err = write.try(ctx, s)
			return err
		})
		if err == nil {
			p.holdUp.Store(nil)
			return
		}
		p.holdUp.Store(&err)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	if p.err = *cmp.Or(p.holdUp.Load(), &errSlow); w.ctx.Err() != nil {
		p.err = errStopping
	}
	w.meters.abandoned.Inc()
	w.log.Error("gave up a write to the store", "request", write.requestID, "service", write.serviceID(), "cause", p.err)
}

// settle waits, for at most the given time, for the writes that have been started.
func (w *writer) settle(patience time.Duration) {
	w.mu.Lock()
	var lasts []*pending
	for _, p := range w.last {
		lasts = append(lasts, p)
	}
	w.mu.Unlock()
	deadline := time.After(patience)
	for _, p := range lasts {
		select {
		case <-p.done:
		case <-deadline:
			return
		}
	}
}
