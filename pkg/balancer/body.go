package balancer

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
)

// sharedBody shares a request's body among attempts. Each attempt closes its
// body, even unread and even after it has returned, so the real one is closed
// only when all have. A nil *sharedBody stands for no body.
type sharedBody struct {
	body                 io.ReadCloser
	holders              atomic.Int32
	read, failed, closed atomic.Bool
}

// share returns a body that the caller holds until it calls release.
func share(body io.ReadCloser) *sharedBody {
	if body == nil || body == http.NoBody {
		return nil
	}
	b := &sharedBody{body: body}
	b.holders.Add(1)
	return b
}

func (b *sharedBody) newRef() io.ReadCloser {
	b.holders.Add(1)
	return &bodyRef{sharedBody: b}
}

func (b *sharedBody) release() {
	if b != nil && b.holders.Add(-1) == 0 {
		b.close()
	}
}

func (b *sharedBody) close() {
	if !b.closed.Swap(true) {
		_ = b.body.Close()
	}
}

func (b *sharedBody) touched() bool { return b != nil && b.read.Load() }
func (b *sharedBody) broken() bool  { return b != nil && b.failed.Load() }

// bodyRef is one attempt's reference to the body.
type bodyRef struct {
	*sharedBody
	used     atomic.Bool
	released sync.Once
}

func (l *bodyRef) Read(p []byte) (int, error) {
	l.used.Store(true)
	l.read.Store(true)
	n, err := l.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) && !l.closed.Load() {
		l.failed.Store(true)
	}
	return n, err
}

func (l *bodyRef) Close() error {
	if l.used.Load() {
		// No attempt can follow, and closing may be what ends a blocked read.
		l.close()
	}
	l.released.Do(l.release)
	return nil
}
