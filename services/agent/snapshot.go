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
	targets []events.Target
	// adopt is set when the operator has named this store as one to follow.
	adopt bool
	send  func(events.Report)
}

// connect has the applier follow a store, unless that could drop what it serves by accident.
func (a *applier) connect(ctx context.Context, from snapshot) error {
	verdict := make(chan error, 1)
	a.post(ctx, func(*reconcile.State) { verdict <- a.take(from) })
	select {
	case err := <-verdict:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (a *applier) take(from snapshot) error {
	if doubt := a.doubt(from); doubt != "" {
		// One word from the operator covers one adoption, so that a forgotten setting does no harm.
		if !a.state.Empty() && (!from.adopt || a.adopted) {
			return fmt.Errorf("%s, so the agent goes on serving what it has; to follow the store, and drop what "+
				"is not in it, restart the agent with BALLAST_ADOPT_STORE=%s", doubt, from.store)
		}
		a.log.Warn("adopting the store", "store", from.store, "cause", doubt)
		a.adopted = from.adopt
		a.state.Forget()
		a.journal.Close() // Its next write must name the new store.
	}
	a.store, a.send = from.store, from.send
	for _, target := range from.targets {
		a.state.Commit(target)
	}
	return nil
}

// doubt says why the store is not the one that the agent knew, if it is not.
func (a *applier) doubt(from snapshot) string {
	if a.store != "" && a.store != from.store {
		return "the store has been replaced"
	}
	generations := make(map[string]uint64, len(from.targets))
	for _, target := range from.targets {
		generations[target.ServiceID] = target.Revision.Generation
	}
	if id, found := a.state.Ahead(generations); found {
		return fmt.Sprintf("the store has gone back in time, for service %q at least", id)
	}
	return ""
}
