package haproxy

import (
	"context"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

// A stopping worker keeps its clients' idle connections until their next call, or for 75 s, and HAProxy has no command
// that closes them sooner. So the driver ends a worker that has nothing else left.
const (
	// keptIdleWorkers bounds the memory that a run of reloads takes.
	keptIdleWorkers = 8
	// stopGrace lets busy clients be told, with an answer, that their connection closes.
	stopGrace = time.Second
)

// endIdleWorkers ends those of the workers that are stopping, and have no call and no data to pass on. It leaves one
// that does not answer.
func (m master) endIdleWorkers(ctx context.Context, pids []int) {
	for _, pid := range pids {
		if m.isIdle(ctx, pid) {
			_ = syscall.Kill(pid, syscall.SIGTERM) // It may have ended by itself.
		}
	}
}

func (m master) isIdle(ctx context.Context, pid int) bool {
	noCalls := func() bool {
		open, err := m.calls(ctx, pid)
		return err == nil && len(open.servers) == 0 && !open.unrouted
	}
	if state, err := m.info(ctx, pid); err != nil || !state.stopping || !noCalls() {
		return false
	}
	// The end of an answer can wait for a slow client after its call has ended. A call may begin during this long reply.
	open, err := m.sockets(ctx, pid)
	return err == nil && !open.buffered && noCalls()
}

// endWorkersOnceIdle keeps idle clients from holding up a stop, until ctx ends.
func (m master) endWorkersOnceIdle(ctx context.Context) {
	for backoff.Sleep(ctx, stopGrace) == nil {
		if running, err := query(ctx, m, "show proc", parseProcesses); err == nil {
			m.endIdleWorkers(ctx, append(running.old, running.current))
		}
	}
}
