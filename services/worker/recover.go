package worker

import (
	"context"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

// recover builds the machine from the store, and starts the feeds that drive it.
func (t *term) recover(ctx context.Context) error {
	snapshot := machine.Snapshot{Term: t.lease.Term}

	// Reports are opened before presences are read, so that no join falls between.
	reports, err := t.store.Bus.WatchReports(ctx)
	if err != nil {
		return err
	}
	agents, err := t.readAgents(ctx, &snapshot)
	if err != nil {
		return err
	}
	// Services are read before requests. A record drops an outcome only after
	// its result is stored, so every decided request shows in one or the other.
	if t.ledger, snapshot.Services, err = t.store.State.OpenWriter(ctx); err != nil {
		return err
	}
	requests, err := t.readRequests(ctx, &snapshot)
	if err != nil {
		return err
	}

	scout := newScout(t.store)
	for _, request := range snapshot.Unfinished {
		found, err := scout.agentsFor(ctx, &request)
		if err != nil {
			return err
		}
		snapshot.Agents = append(snapshot.Agents, found...)
	}

	t.machine = machine.New(machine.Config{
		Timeout:      t.config.RequestTimeout,
		DrainTimeout: t.config.DrainTimeout,
		Attempts:     t.config.Attempts,
		Backoff:      firstBackoff,
		MaxPayload:   t.store.MaxPayload(),
	}, time.Now(), snapshot)
	if t.config.EnforceTargets {
		if err := t.followTargets(ctx); err != nil {
			return err
		}
	}
	t.log.Info("leading", "term", t.lease.Term, "unfinished", len(snapshot.Unfinished))

	t.tasks.Go(func() error {
		return reports.Run(ctx, func(entry bus.ReportEntry) { t.post(ctx, func() { t.onReportEntry(entry) }) })
	})
	t.tasks.Go(func() error {
		return agents.Run(ctx, func(presence events.Presence) { t.post(ctx, func() { t.onPresence(presence) }) })
	})
	t.tasks.Go(func() error { return t.followRequests(ctx, requests, scout) })
	return t.store.Bus.ServePlans(ctx, t.preview)
}

func (t *term) followTargets(ctx context.Context) error {
	groups, err := t.store.Config.WatchGroups(ctx)
	if err != nil {
		return err
	}
	demand := func(group jskv.Entry[record.Group]) {
		t.machine.Demand(time.Now(), group.Value.Name, group.Value.TargetCount)
	}
	if err := groups.CatchUp(ctx, demand); err != nil {
		return err
	}
	t.tasks.Go(func() error {
		return groups.Run(ctx, func(group jskv.Entry[record.Group]) { t.post(ctx, func() { demand(group) }) })
	})
	return nil
}

func (t *term) followRequests(ctx context.Context, requests *jskv.Watcher[store.RequestEntry], scout scout) error {
	for {
		entry, err := requests.Next(ctx)
		if err != nil {
			return err
		}
		found, err := scout.agentsFor(ctx, entry.Request)
		if err != nil {
			return err
		}
		t.post(ctx, func() {
			for _, presence := range found {
				t.onPresence(presence)
			}
			t.onRequestEntry(entry)
		})
	}
}

func (t *term) readAgents(ctx context.Context, snapshot *machine.Snapshot) (*jskv.Watcher[events.Presence], error) {
	feed, err := t.store.Agents.Watch(ctx)
	if err != nil {
		return nil, err
	}
	t.watchdog = newWatchdog(t.config.AgentTimeout)
	return feed, feed.CatchUp(ctx, func(presence events.Presence) {
		t.watchdog.see(t.lease.LeaseTime(), presence)
		snapshot.Agents = append(snapshot.Agents, presence)
	})
}

func (t *term) readRequests(ctx context.Context, snapshot *machine.Snapshot) (*jskv.Watcher[store.RequestEntry], error) {
	checkpoint, err := t.store.Requests.Checkpoint(ctx)
	if err != nil {
		return nil, err
	}
	feed, err := t.store.Requests.Watch(ctx, checkpoint.Resume)
	if err != nil {
		return nil, err
	}
	t.progress = newProgress(checkpoint)
	err = feed.CatchUp(ctx, func(entry store.RequestEntry) {
		t.progress.read(entry)
		switch {
		case entry.Request != nil:
			snapshot.Unfinished = append(snapshot.Unfinished, *entry.Request)
		case entry.Cancel != nil:
			snapshot.Canceled = append(snapshot.Canceled, entry.Cancel.RequestID)
		}
	})
	snapshot.Unfinished = slices.DeleteFunc(snapshot.Unfinished, func(r record.Request) bool { return t.progress.finished(r.ID) })
	return feed, err
}
