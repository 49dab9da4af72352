package filedriver

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

const (
	// TickInterval is the pause between rounds of maintenance, unless the repair interval is shorter.
	TickInterval = 200 * time.Millisecond

	defaultRepairInterval = 5 * time.Second
	maxRestartDelay       = 10 * time.Second
)

// loops is a driver's background goroutines.
type loops struct {
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// Go runs a loop in the background. It must return once its ctx ends.
func (b *Base[S]) Go(loop func(ctx context.Context)) {
	b.loops.running.Go(func() { loop(b.loops.ctx) })
}

// StopLoops ends the background loops and waits for them. The proxy keeps running.
func (b *Base[S]) StopLoops() {
	b.loops.cancel()
	b.loops.running.Wait()
}

// maintain restarts a proxy that has died, and repairs its files, until ctx ends.
func (b *Base[S]) maintain(ctx context.Context) {
	delays := backoff.New(TickInterval, maxRestartDelay)
	nextRestart, nextRepair := time.Now(), time.Now().Add(b.RepairInterval)
	for backoff.Sleep(ctx, min(TickInterval, b.RepairInterval)) == nil {
		b.Mu.Lock()
		switch down := b.Instance.NeedsRestart(); {
		case down && time.Now().After(nextRestart):
			delay := b.restart(ctx, delays)
			nextRestart = time.Now().Add(delay)
		case !down && time.Now().After(nextRepair):
			b.repair(ctx)
			nextRepair = time.Now().Add(b.RepairInterval)
		}
		b.Mu.Unlock()
		b.hooks.Tick(ctx)
	}
}

// restart returns how long to wait before the next attempt.
func (b *Base[S]) restart(ctx context.Context, delays *backoff.Backoff) time.Duration {
	b.Log.WarnContext(ctx, b.name+" has died or does not match its files; loading them again")
	err := b.Update(ctx, Services[S]{}, driver.Change{ForceReload: true, SkipCheck: true})
	if err == nil || ctx.Err() != nil {
		delays.Reset()
		return 0
	}
	b.Commit(ctx, nil)
	delay := delays.Next()
	b.Log.ErrorContext(ctx, "cannot start "+b.name, "cause", err, "retry_in", delay.Round(time.Millisecond))
	return delay
}

func (b *Base[S]) repair(ctx context.Context) {
	err := errors.Join(b.hooks.Repair(ctx), b.Instance.RotateLog())
	if err != nil && ctx.Err() == nil {
		b.Log.ErrorContext(ctx, "cannot repair the proxy's files or rotate its log", "cause", err)
	}
	b.Commit(ctx, nil)
}
