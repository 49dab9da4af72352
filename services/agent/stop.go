package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// withShutdownDelay returns a context that ends the shutdown delay after ctx does. The agent is unready meanwhile.
// There is no delay once yielded is closed, which may be nil.
func (a *Agent) withShutdownDelay(ctx context.Context, yielded <-chan struct{}) (context.Context, context.CancelFunc) {
	delayed, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stopWatching := context.AfterFunc(ctx, func() {
		defer cancel()
		a.stopping.Store(true)
		delay := a.config.ShutdownDelay
		if delay <= 0 || yielded != nil && a.generation.Yields() {
			return
		}
		a.log.Info("unready, and serving until the shutdown delay has passed", "delay", delay)
		select {
		case <-time.After(delay):
		case <-yielded:
		case <-delayed.Done(): // The agent has stopped for another reason.
		}
	})
	return delayed, func() { stopWatching(); cancel() }
}

// leave stops the driver, and reports that to the worker, unless another agent takes over before or meanwhile.
func (a *Agent) leave(ctx context.Context) error {
	if a.generation.Yields() {
		a.release(ctx)
		return nil
	}
	// A proxy that outlives the agent still routes calls, so the agent does not say that it has gone. Requests then
	// wait for it to return, or name it as unconfirmed.
	stopsRouting := !a.driver.Capabilities().OutlivesAgent
	if stopsRouting {
		a.presence.setLiveness(ctx, events.Leaving)
	}
	interruptible, interrupt := context.WithCancelCause(ctx)
	defer interrupt(nil)
	go func() {
		select {
		case <-a.generation.Yielded():
			interrupt(driver.ErrReleased)
		case <-interruptible.Done():
		}
	}()
	err := a.stopDriver(interruptible)
	if errors.Is(err, driver.ErrReleased) {
		a.release(ctx)
		return nil
	}
	if stopsRouting {
		a.presence.setLiveness(ctx, events.Gone)
	}
	return err
}

// stopDriver counts the drain timeout from its first call.
func (a *Agent) stopDriver(ctx context.Context) error {
	if a.drainDeadline.IsZero() {
		a.drainDeadline = time.Now().Add(a.config.DrainTimeout)
	}
	draining, cancel := context.WithDeadline(ctx, a.drainDeadline)
	defer cancel()
	switch err := a.driver.Stop(draining); {
	case err != nil && errors.Is(draining.Err(), context.DeadlineExceeded):
		a.log.Warn("calls were still open at the drain deadline", "cause", err)
	case err != nil:
		return fmt.Errorf("stop the %s driver: %w", a.config.Driver, err)
	}
	return nil
}

// saveForSuccessor refuses a handover unless the journal can be written. The next agent starts from it, so an old one
// would bring removed upstreams back. An agent that no longer serves refuses nothing.
func (a *Agent) saveForSuccessor(serving context.Context) error {
	if err := a.applier.saveAll(serving); err != nil && serving.Err() == nil {
		return fmt.Errorf("cannot save what is being served, which the new process would start from: %w", err)
	}
	return nil
}

// release leaves the proxy to the next agent. A last heartbeat gives that one all of the worker's timeout to join.
func (a *Agent) release(ctx context.Context) {
	a.driver.Release()
	a.released = true
	a.presence.renewOnce(ctx)
}

// finishCalls serves the connections that stay in this process after a handover, for as long as they last or until it
// is told to stop.
func (a *Agent) finishCalls(stop context.Context) {
	finisher, ok := a.driver.(driver.Finisher)
	if !ok {
		return
	}
	if a.drainDeadline.IsZero() {
		serving, cancel := a.withShutdownDelay(stop, nil)
		finisher.Finish(serving)
		cancel()
	}
	if err := a.stopDriver(context.WithoutCancel(stop)); err != nil {
		a.log.Warn("cannot finish the open calls", "cause", err)
	}
}
