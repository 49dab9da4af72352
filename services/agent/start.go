package agent

import (
	"context"
	"errors"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/reconcile"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// catchUpLimit is how long a starting agent keeps its port closed while it reads the store.
const catchUpLimit = 2 * time.Second

// startProxy starts the driver with the committed state if that can be read in time, and otherwise with the journal's.
//
// Results do not name an agent that has stopped, so its journal may have upstreams that were killed since. Waiting
// gains nothing if the port is not closed: the proxy has then been routing all along.
func (a *Agent) startProxy(ctx context.Context, dir string, portClosed bool) error {
	saved, err := a.applier.open(dir, a.config.Group)
	if err != nil {
		return err
	}
	if portClosed && !a.applier.state.Empty() {
		if err := a.catchUpFirst(ctx); err != nil {
			a.log.Warn("serving the state on disk, which may have upstreams that were removed since", "cause", err)
		}
	}
	if err := a.applier.start(ctx); err != nil {
		// In a handover, the old process still has calls.
		if !a.generation.Pending() {
			a.presence.setLiveness(context.WithoutCancel(ctx), events.Gone)
		}
		return err
	}
	// What was saved of another store must not come back.
	if !a.applier.adopted {
		a.applier.fallBack(ctx, saved)
	}
	return nil
}

// catchUpFirst makes the committed state the one to start with. It joins before it reads, so that from then on
// requests wait for the agent or name it, even if the read takes too long.
func (a *Agent) catchUpFirst(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, catchUpLimit)
	defer cancel()
	s, err := store.Open(ctx, a.options)
	if err != nil {
		return err
	}
	if s.ID() == a.applier.store {
		if err := a.presence.join(ctx, s, ""); err != nil {
			return err
		}
	}
	snapshot, _, err := a.readSnapshot(ctx, s)
	if err != nil {
		return err
	}
	if diverged := a.applier.applySnapshot(snapshot); diverged != nil {
		return errors.Join(diverged, a.presence.join(ctx, s, diverged.Error()))
	}
	a.applier.state.SkipSteps()
	return nil
}

// fallBack serves the saved state of each service whose newer one the driver has refused at its start.
func (a *applier) fallBack(ctx context.Context, saved []reconcile.Served) {
	for _, served := range saved {
		if change, done := a.state.FallBack(served); done != nil {
			_, err := a.driver.Apply(ctx, change)
			done(err)
		}
	}
}
