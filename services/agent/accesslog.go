package agent

import (
	"context"
	"fmt"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
)

// accessLogFlushLimit is how long a stopping agent waits for an access log that takes no more lines.
const accessLogFlushLimit = 2 * time.Second

// openAccessLog must be called before the driver starts, and closeLog after it has stopped.
func (a *Agent) openAccessLog() (closeLog func(), err error) {
	if a.config.AccessLog == "" {
		return func() {}, nil
	}
	log, err := accesslog.Open(a.config.AccessLog, a.log)
	if err != nil {
		return nil, fmt.Errorf("BALLAST_ACCESS_LOG must be a file that the agent can write, or - for standard output: %w", err)
	}
	a.accessLog.Store(log)
	return func() {
		ctx, cancel := context.WithTimeout(context.Background(), accessLogFlushLimit)
		defer cancel()
		log.Close(ctx)
	}, nil
}

// accessLogger returns what the driver calls for each call, or nil if there is no access log.
func (a *Agent) accessLogger() func(accesslog.Entry) {
	if a.config.AccessLog == "" {
		return nil
	}
	return func(entry accesslog.Entry) { a.accessLog.Load().Record(entry) }
}

func (a *Agent) droppedAccessLines() float64 {
	if log := a.accessLog.Load(); log != nil {
		return float64(log.Dropped())
	}
	return 0
}
