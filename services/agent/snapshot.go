package agent

import (
	"context"
	"fmt"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/reconcile"
)

// snapshot is a store's committed states, as they stood when a session began.
type snapshot struct {
	store   string
	entries reconcile.Snapshot
	// adopt is set when the operator has named this store as one to follow.
	adopt bool
	send  func(events.Report)
}

// divergedError means that the agent will not follow a store.
type divergedError struct{ mismatch, store string }

func (e divergedError) Error() string {
	return fmt.Sprintf("%s, so the agent goes on serving what it has; to follow the store, and drop what "+
		"is not in it, restart the agent with BALLAST_ADOPT_STORE=%s", e.mismatch, e.store)
}

// connect makes the applier follow a store, unless that could remove services by accident.
func (a *applier) connect(ctx context.Context, from snapshot) error {
	result := make(chan error, 1)
	a.post(ctx, func(*reconcile.State) { result <- a.applySnapshot(from) })
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (a *applier) applySnapshot(from snapshot) error {
	if mismatch := a.storeMismatch(from); mismatch != "" {
		// BALLAST_ADOPT_STORE applies once in a process, so that a forgotten setting does no harm.
		if !a.state.Empty() && (!from.adopt || a.adopted) {
			return divergedError{mismatch, from.store}
		}
		a.log.Warn("adopting the store", "store", from.store, "cause", mismatch)
		a.adopted = from.adopt
		a.state.Reset()
		a.journal.Close() // Its next write must name the new store.
	}
	a.store, a.send = from.store, from.send
	a.state.Follow(from.entries)
	return nil
}

// storeMismatch returns why the store does not continue the agent's journal, or "" if it does.
func (a *applier) storeMismatch(from snapshot) string {
	if a.store != "" && a.store != from.store {
		return "the store has been replaced"
	}
	if id, found := a.state.Ahead(from.entries); found {
		return fmt.Sprintf("the store has gone back in time, for service %q at least", id)
	}
	return ""
}
