package process

import (
	"log/slog"
	"sync"
)

// Liveness is the result of the last probe of a proxy. The zero value means that the proxy is up.
type Liveness struct {
	mu  sync.Mutex
	err error
}

// Set stores why the proxy is down, or nil, and logs a change between up and down.
func (l *Liveness) Set(log *slog.Logger, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case err != nil && l.err == nil:
		log.Error("the proxy is down", "cause", err)
	case err == nil && l.err != nil:
		log.Info("the proxy is back")
	}
	l.err = err
}

// Err returns what was last set.
func (l *Liveness) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.err
}
