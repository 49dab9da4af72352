package store

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/nats-io/nats.go"
)

// LastFailure holds why a service's latest session ended. The zero value holds nothing.
type LastFailure struct{ cause atomic.Pointer[error] }

// Explain returns an error that gives a service's state, and then the cause if one is known.
func (f *LastFailure) Explain(state error) error {
	if cause := f.cause.Load(); cause != nil {
		return fmt.Errorf("%w: %w", state, *cause)
	}
	return state
}

func (f *LastFailure) set(cause error) {
	if f != nil {
		f.cause.Store(&cause)
	}
}

// withDenial adds a refused permission to a session's error. The server drops such a call, so it looks like a timeout.
func withDenial(err error, conn *nats.Conn) error {
	if denial := conn.LastError(); errors.Is(denial, nats.ErrPermissionViolation) {
		return fmt.Errorf("%w; the connection's last error: %w", err, denial)
	}
	return err
}
