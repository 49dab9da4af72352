package backend

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
)

// Load is a steady flow of calls.
type Load struct {
	stop    context.CancelFunc
	clients sync.WaitGroup

	mu           sync.Mutex
	answered     map[string]int // by backend
	calls        int
	failures     int
	firstFailure error
}

// StartLoad has this many clients call url, each time on a new connection, until Stop or the end of the test.
func StartLoad(t testing.TB, url string, clients int, options ...Option) *Load {
	return Repeat(t, clients, func(context.Context) (string, error) {
		answer, err := Call(url, options...)
		if err == nil && answer.Backend == "" {
			err = fmt.Errorf("the load balancer answered %d", answer.Status)
		}
		return answer.Backend, err
	})
}

// Repeat is StartLoad for any kind of call. The call returns the name of the backend that answered.
func Repeat(t testing.TB, clients int, call func(context.Context) (string, error)) *Load {
	// The pause keeps clients of a fast backend from using up the ports and the processors.
	const pause = 2 * time.Millisecond

	ctx, stop := context.WithCancel(t.Context())
	load := &Load{stop: stop, answered: map[string]int{}}
	for range clients {
		load.clients.Go(func() {
			for ctx.Err() == nil {
				load.record(call(context.WithoutCancel(ctx)))
				time.Sleep(pause)
			}
		})
	}
	t.Cleanup(load.clients.Wait)
	return load
}

func (l *Load) record(backend string, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.calls++
	if err == nil {
		l.answered[backend]++
		return
	}
	l.failures++
	if l.failures == 1 {
		l.firstFailure = err
	}
}

// AwaitAnswer waits until the named backend has answered one more of the load's calls.
func (l *Load) AwaitAnswer(t testing.TB, name string) {
	t.Helper()
	before := l.answeredBy(name)
	testenv.Eventually(t, func() error {
		if l.answeredBy(name) == before {
			return fmt.Errorf("%s answers none of the load", name)
		}
		return nil
	})
}

func (l *Load) answeredBy(name string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.answered[name]
}

// Stop lets open calls finish, and returns an error unless a backend answered every call in full.
func (l *Load) Stop() error {
	l.stop()
	l.clients.Wait()
	if l.failures > 0 {
		return fmt.Errorf("%d of %d calls failed, the first with: %w", l.failures, l.calls, l.firstFailure)
	}
	return nil
}
