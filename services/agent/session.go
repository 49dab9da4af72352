package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/probe"
	"github.com/ballast-lb/ballast/services/agent/internal/reconcile"
	"github.com/ballast-lb/ballast/services/agent/internal/weightsync"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// session catches up with the store, joins the group, and then passes each commit and command to the applier.
func (a *Agent) session(ctx context.Context, s *store.Store) error {
	prober := probe.New(func(report events.ProbeReport) {
		report.Agent = a.presence.key
		// The worker repeats a probe whose report is lost.
		if s.Bus.SendProbeReport(report) != nil {
			a.metrics.unsent.Inc()
		}
	})
	defer prober.Wait()
	tasks, ctx := errgroup.WithContext(ctx)
	tasks.Go(func() error {
		commits, err := a.catchUp(ctx, s)
		if diverged, ok := errors.AsType[divergedError](err); ok {
			// The proxy still routes, so results must name the agent. Each new session repeats this.
			return errors.Join(err, a.presence.join(ctx, s, diverged.Error()))
		} else if err != nil {
			return err
		}
		if err := a.presence.join(ctx, s, ""); err != nil {
			return fmt.Errorf("join group %q: %w", a.config.Group, err)
		}
		tasks.Go(func() error { return a.presence.heartbeat(ctx, a.config.Heartbeat) })

		// Commands from before the join are in the backlog. The worker waits for this agent to answer any later
		// one.
		commands, err := s.Bus.WatchCommands(ctx, a.config.Group)
		if err != nil {
			return err
		}
		onCommand := func(entry bus.CommandEntry) {
			if entry.Probe != nil {
				prober.Handle(ctx, *entry.Probe)
			} else {
				record.Compact(entry.Command.State)
				a.applier.command(ctx, *entry.Command)
			}
		}
		if err := commands.CatchUp(ctx, onCommand); err != nil {
			return err
		}
		if err := a.applier.waitIdle(ctx); err != nil {
			return err
		}
		if err := s.Bus.ServeFiles(ctx, a.config.Group, a.files); err != nil {
			return err
		}
		a.joined.Store(true)
		a.log.Info("joined", "group", a.config.Group, "agent", a.config.ID, "driver", a.config.Driver)

		tasks.Go(func() error {
			return commits.Run(ctx, func(entry store.ServedEntry) {
				a.applier.post(ctx, func(state *reconcile.State) { state.Read(storedOf(entry)) })
			})
		})
		if adaptive, ok := a.driver.(driver.Adaptive); ok && a.driver.Capabilities().ReportsOutcomes {
			tasks.Go(func() error { return weightsync.Run(ctx, s, a.presence.key.Instance, adaptive, a.setWeightsAge) })
		}
		return commands.Run(ctx, onCommand)
	})
	defer a.joined.Store(false)
	return tasks.Wait()
}

// setWeightsAge leaves the metric at zero for a driver that uses no weights.
func (a *Agent) setWeightsAge(seconds float64) {
	if a.driver.Capabilities().FollowsWeights {
		a.metrics.weightsAge.Set(seconds)
	}
}

func (a *Agent) files(serviceID string) []events.File {
	byPath, files := a.driver.Files(serviceID), []events.File{}
	for _, path := range slices.Sorted(maps.Keys(byPath)) {
		files = append(files, events.File{Path: path, Content: byPath[path]})
	}
	return files
}

func storedOf(entry store.ServedEntry) reconcile.Stored {
	record.Compact(entry.State)
	return reconcile.Stored{Target: entry.Target(), Sequence: entry.Sequence, ExpiredBelow: entry.ExpiredBelow}
}

// catchUp gives the applier every committed state, and returns the watcher of later commits.
func (a *Agent) catchUp(ctx context.Context, s *store.Store) (*jskv.Watcher[store.ServedEntry], error) {
	snapshot, commits, err := a.readSnapshot(ctx, s)
	if err != nil {
		return nil, err
	}
	return commits, a.applier.connect(ctx, snapshot)
}

// readSnapshot reads every committed state, and returns the watcher of later commits too.
func (a *Agent) readSnapshot(ctx context.Context, s *store.Store) (snapshot, *jskv.Watcher[store.ServedEntry], error) {
	read := snapshot{store: s.ID(), adopt: s.ID() == a.config.AdoptStore}
	read.send = func(report events.Report) {
		report.Agent = a.presence.key
		// The worker repeats a command whose report is lost.
		if err := s.Bus.SendReport(report); err != nil && ctx.Err() == nil {
			a.metrics.unsent.Inc()
			a.log.Warn("cannot send a report", "service", report.ServiceID, "cause", err)
		}
	}
	commits, err := s.State.WatchServed(ctx)
	if err == nil {
		err = commits.CatchUp(ctx, func(entry store.ServedEntry) { read.entries = append(read.entries, storedOf(entry)) })
	}
	return read, commits, err
}
