package natsserver

import (
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
)

// logger forwards the server's log, and keeps its first fatal error: the server
// has no other way to say why it did not start. Its signatures are the server's.
type logger struct {
	log        *slog.Logger
	firstFatal atomic.Pointer[error]
}

func newLogger(log *slog.Logger) *logger { return &logger{log: log.With("component", "nats")} }

func (l *logger) fatal() error {
	if err := l.firstFatal.Load(); err != nil {
		return *err
	}
	return nil
}

func (l *logger) Fatalf(format string, v ...any) {
	l.firstFatal.CompareAndSwap(nil, new(fmt.Errorf(format, v...)))
}

func (l *logger) Warnf(format string, v ...any) {
	switch {
	case strings.HasPrefix(format, "Maximum payloads over"):
		// The limit is high on purpose, and only the largest services come near it.
	case strings.HasPrefix(format, "Plaintext passwords"):
		// This is about passwords in a configuration file, and there is none.
	default:
		l.log.Warn(fmt.Sprintf(format, v...))
	}
}

func (l *logger) Errorf(format string, v ...any)  { l.log.Error(fmt.Sprintf(format, v...)) }
func (l *logger) Noticef(format string, v ...any) { l.log.Debug(fmt.Sprintf(format, v...)) }
func (l *logger) Debugf(string, ...any)           {}
func (l *logger) Tracef(string, ...any)           {}
