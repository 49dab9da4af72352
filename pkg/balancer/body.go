package balancer

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
)

// lentBody shares a request's body among attempts. Each attempt closes its
// body, even unread and even after it has returned, so the real one is closed
// only when all have. A nil *lentBody stands for no body.
type lentBody struct {
	body                 io.ReadCloser
	holders              atomic.Int32
	read, failed, closed atomic.Bool
}

// lend returns a body that the caller holds until it calls release.
func lend(body io.ReadCloser) *lentBody {
	if body == nil || body == http.NoBody {
		return nil
	}
	b := &lentBody{body: body}
	b.holders.Add(1)
	return b
}

func (b *lentBody) borrow() io.ReadCloser {
	b.holders.Add(1)
	return &loan{lentBody: b}
}

func (b *lentBody) release() {
	if b != nil && b.holders.Add(-1) == 0 {
		b.close()
	}
}

func (b *lentBody) close() {
	if !b.closed.Swap(true) {
		_ = b.body.Close()
	}
}

func (b *lentBody) touched() bool { return b != nil && b.read.Load() }
func (b *lentBody) broken() bool  { return b != nil && b.failed.Load() }

// loan is one attempt's hold on the body.
type loan struct {
	*lentBody
	used     atomic.Bool
	returned sync.Once
}

func (l *loan) Read(p []byte) (int, error) {
	l.used.Store(true)
	l.read.Store(true)
	n, err := l.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) && !l.closed.Load() {
		l.failed.Store(true)
	}
	return n, err
}

func (l *loan) Close() error {
	if l.used.Load() {
		// No attempt can follow, and closing may be what ends a blocked read.
		l.close()
	}
	l.returned.Do(l.release)
	return nil
}
