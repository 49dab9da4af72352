package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

// recover builds the machine from the store, and starts the watchers that give it events.
func (t *term) recover(ctx context.Context) error {
	snapshot := machine.Snapshot{Term: t.lease.Term}

	// Watch reports before reading presences, so that no join is missed.
	reports, err := t.store.Bus.WatchReports(ctx)
	if err != nil {
		return err
	}
	agents, err := t.store.Agents.Watch(ctx)
	if err != nil {
		return err
	}
	t.watchdog = newWatchdog(t.config.AgentTimeout, t.config.DrainTimeout)
	if err := agents.CatchUp(ctx, func(presence events.Presence) {
		t.watchdog.observe(t.lease.LeaseTime(), presence)
		snapshot.Agents = append(snapshot.Agents, presence)
	}); err != nil {
		return err
	}
	// Read services before requests. A service's record drops an outcome only after
	// its result is stored, so every decided request is found in one of the two.
	t.writer, snapshot.Services, err = t.store.State.OpenWriter(ctx)
	if err != nil {
		return err
	}
	snapshot.Expiry = t.writer.Expiry()
	requests, err := t.readRequests(ctx, &snapshot)
	if err != nil {
		return err
	}

	t.groups = newGroupResolver(t.store)
	for _, request := range snapshot.Unfinished {
		found, err := t.groups.resolve(ctx, &request)
		if err != nil {
			return err
		}
		snapshot.Agents = append(snapshot.Agents, found...)
	}

	t.machine = machine.New(machine.Config{
		Timeout:      t.config.RequestTimeout,
		DrainTimeout: t.config.DrainTimeout,
		AgentTimeout: t.config.AgentTimeout,
		Attempts:     t.config.Attempts,
		Backoff:      firstBackoff,
		MaxPayload:   t.store.MaxPayload(),
	}, time.Now(), snapshot)
	if t.config.EnforceTargets {
		if err := t.watchTargetCounts(ctx); err != nil {
			return err
		}
	}
	t.log.Info("leading", "term", t.lease.Term, "unfinished", len(snapshot.Unfinished))

	forward(ctx, t, reports, t.onReportEntry)
	forward(ctx, t, agents, t.onPresence)
	t.tasks.Go(func() error { return t.forwardRequests(ctx, requests) })
	if err := t.store.Bus.SubscribeComparisons(ctx, func(comparison events.Comparison) {
		t.post(ctx, func() { t.machine.OnComparison(time.Now(), comparison) })
	}); err != nil {
		return err
	}
	if err := t.store.Bus.ServeStatuses(ctx, func() { t.post(ctx, t.repeatStatuses) }); err != nil {
		return err
	}
	return t.store.Bus.ServePlans(ctx, t.preview)
}

// forward starts a task that has the term's loop handle each of a watcher's entries.
func forward[T any](ctx context.Context, t *term, watcher *jskv.Watcher[T], handle func(T)) {
	t.tasks.Go(func() error { return watcher.Run(ctx, func(entry T) { t.post(ctx, func() { handle(entry) }) }) })
}

func (t *term) forwardRequests(ctx context.Context, requests *jskv.Watcher[store.Activity]) error {
	for {
		entry, err := requests.Next(ctx)
		if err == nil {
			err = t.postResolved(ctx, t.groups, entry.Request, func() { t.onActivity(entry) })
		}
		if err != nil {
			return err
		}
	}
}

func (t *term) watchTargetCounts(ctx context.Context) error {
	groups, err := t.store.Config.WatchGroups(ctx)
	if err != nil {
		return err
	}
	onGroup := func(group jskv.Entry[record.Group]) {
		t.machine.SetMinAgents(time.Now(), group.Value.Name, group.Value.TargetCount)
	}
	if err := groups.CatchUp(ctx, onGroup); err != nil {
		return err
	}
	forward(ctx, t, groups, onGroup)
	return nil
}

func (t *term) readRequests(ctx context.Context, snapshot *machine.Snapshot) (*jskv.Watcher[store.Activity], error) {
	checkpoint, err := t.store.Requests.Checkpoint(ctx)
	if err != nil {
		return nil, err
	}
	watcher, err := t.store.Requests.Watch(ctx, checkpoint.Resume)
	if err != nil {
		return nil, err
	}
	t.progress = newProgress(checkpoint)
	promotions := map[string]uint64{}
	err = watcher.CatchUp(ctx, func(entry store.Activity) {
		t.progress.read(entry)
		switch {
		case entry.Request != nil:
			snapshot.Unfinished = append(snapshot.Unfinished, *entry.Request)
		case entry.Cancel != nil:
			snapshot.Canceled = append(snapshot.Canceled, entry.Cancel.RequestID)
		case entry.Promotion != nil:
			promotions[entry.Promotion.RequestID] = entry.Sequence
		}
	})
	snapshot.Unfinished = slices.DeleteFunc(snapshot.Unfinished, func(r record.Request) bool { return t.progress.accepted(r.ID).IsZero() })
	for _, request := range snapshot.Unfinished {
		// An earlier promotion was for an expired request with the same id.
		if promotions[request.ID] > request.Sequence {
			snapshot.Promoted = append(snapshot.Promoted, request.ID)
		}
	}
	return watcher, err
}

// groupResolver reads an agent of each group from the store, the first time a request names that group.
// Presences and requests have separate watchers. Without it, a request could be read before its group's
// first agent, and be refused for naming an unknown group.
type groupResolver struct {
	agents *store.Agents
	// known holds the names of the groups that have been resolved. It is cleared when agents expire.
	known *sync.Map
}

func newGroupResolver(s *store.Store) groupResolver {
	return groupResolver{s.Agents, &sync.Map{}}
}

// resolve returns one agent for each of the request's groups that has not been resolved before.
func (g groupResolver) resolve(ctx context.Context, request *record.Request) (found []events.Presence, err error) {
	if request == nil || request.Body == nil {
		return nil, nil
	}
	for _, group := range request.Body.Service.Groups {
		if _, known := g.known.Load(group); known {
			continue
		}
		presence, err := g.agents.Latest(ctx, group)
		if errors.Is(err, jskv.ErrNotFound) {
			// One unknown group is enough to refuse the request.
			break
		} else if err != nil {
			return nil, fmt.Errorf("look up group %q: %w", group, err)
		}
		g.known.Store(group, true)
		found = append(found, presence)
	}
	return found, nil
}
