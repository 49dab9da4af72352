package worker

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/leader"
	"github.com/ballast-lb/ballast/services/internal/store"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

const (
	firstBackoff = 50 * time.Millisecond
	// inboxSize also bounds how many events are merged before the machine advances.
	inboxSize = 1024
)

// term is one spell of leading: it feeds the machine and carries out its effects.
//
// The store sees a write through an election. One that fails all the same ends
// the term, and the next term starts from whatever the store really holds.
type term struct {
	store  *store.Store
	lease  *leader.Lease
	config Config
	log    *slog.Logger
	meters *meters

	tasks  *errgroup.Group
	ledger *store.StateWriter
	// inbox brings work to the one goroutine that may touch the fields below it.
	inbox    chan func()
	machine  *machine.Machine
	progress progress
	watchdog watchdog
}

func (t *term) run(ctx context.Context, ready func()) error {
	t.tasks, ctx = errgroup.WithContext(ctx)
	t.inbox = make(chan func(), inboxSize)
	t.tasks.Go(func() error {
		if err := t.recover(ctx); err != nil {
			return err
		}
		t.meters.takeStock(t.progress, t.watchdog)
		ready()
		t.tasks.Go(func() error { return t.store.Client.MaintainReplicas(ctx) })
		t.tasks.Go(func() error {
			(&janitor{store: t.store, keepFor: t.config.KeepFor, perService: t.config.KeepPerService}).run(ctx, t.log)
			return nil
		})
		return t.loop(ctx)
	})
	return t.tasks.Wait()
}

func (t *term) loop(ctx context.Context) error {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	chores := time.NewTicker(min(time.Second, t.config.AgentTimeout/4))
	defer chores.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case work := <-t.inbox:
			work()
			for range len(t.inbox) {
				(<-t.inbox)()
			}
		case <-alarm.C:
		case <-chores.C:
			t.doChores(ctx)
		}
		effects := t.machine.Advance(time.Now())
		if err := t.lease.Check(); err != nil {
			return err
		}
		if err := t.carryOut(ctx, effects); err != nil {
			return err
		}
		if at := t.machine.Alarm(); !at.IsZero() {
			alarm.Reset(time.Until(at))
		}
	}
}

// post hands work to the loop.
func (t *term) post(ctx context.Context, work func()) {
	select {
	case t.inbox <- work:
	case <-ctx.Done():
	}
}

func (t *term) onRequestEntry(entry store.RequestEntry) {
	t.progress.read(entry)
	switch {
	case entry.Request != nil:
		t.machine.Accept(time.Now(), *entry.Request)
	case entry.Cancel != nil:
		t.machine.Cancel(time.Now(), entry.Cancel.RequestID)
	}
}

func (t *term) onReportEntry(entry bus.ReportEntry) {
	if entry.Joined != nil {
		t.onPresence(*entry.Joined)
	} else {
		t.machine.Hear(*entry.Report)
	}
}

func (t *term) onPresence(presence events.Presence) {
	if t.watchdog.see(t.lease.LeaseTime(), presence) {
		t.log.Info("agent is "+string(presence.Liveness), "group", presence.Agent.Group, "agent", presence.Name)
	}
	t.machine.See(time.Now(), presence)
}

func (t *term) carryOut(ctx context.Context, effects machine.Effects) error {
	for _, dispatch := range effects.Commands {
		for _, group := range dispatch.Groups {
			if err := t.store.Bus.SendCommand(group, dispatch.Command); err != nil {
				return fmt.Errorf("command for service %q: %w", dispatch.ServiceID, err)
			}
		}
	}
	for _, status := range effects.Statuses {
		if err := t.store.Bus.SendStatus(status.ServiceID, status.Response); err != nil {
			return fmt.Errorf("status of request %q: %w", status.RequestID, err)
		}
	}
	for _, commit := range effects.Commits {
		t.tasks.Go(func() error {
			if err := t.ledger.Commit(ctx, commit); err != nil {
				return fmt.Errorf("commit service %q: %w", commit.Services[0].ID, err)
			}
			t.post(ctx, func() { t.machine.Committed(time.Now(), commit) })
			return nil
		})
	}
	for _, result := range effects.Results {
		if err := t.finish(ctx, result); err != nil {
			return err
		}
	}
	return nil
}

func (t *term) finish(ctx context.Context, result machine.Notice) error {
	stored, err := t.store.Requests.Finish(result.ServiceID, result.Response)
	if err != nil {
		return fmt.Errorf("result of request %q: %w", result.RequestID, err)
	}
	accepted := t.progress.accepted(result.RequestID)
	t.tasks.Go(func() error {
		if err := stored(ctx); err != nil {
			return fmt.Errorf("result of request %q: %w", result.RequestID, err)
		}
		t.meters.countResult(result.Response, accepted)
		t.logResult(ctx, result)
		t.post(ctx, func() { t.machine.Finished(result.RequestID) })
		return nil
	})
	return nil
}

func (t *term) logResult(ctx context.Context, result machine.Notice) {
	level := slog.LevelInfo
	attrs := []slog.Attr{
		slog.String("request", result.RequestID),
		slog.String("service", result.ServiceID),
		slog.String("state", string(result.State)),
	}
	if result.State != lbr.Success || len(result.Warnings) > 0 {
		level, attrs = slog.LevelWarn, append(attrs, slog.String("message", result.Message))
	}
	t.log.LogAttrs(ctx, level, "request finished", attrs...)
}

func (t *term) doChores(ctx context.Context) {
	t.meters.takeStock(t.progress, t.watchdog)
	if checkpoint, moved := t.progress.checkpoint(); moved {
		t.tasks.Go(func() error { return t.store.Requests.SaveCheckpoint(ctx, checkpoint) })
	}
	for _, silent := range t.watchdog.overdue(t.lease.LeaseTime()) {
		t.tasks.Go(func() error { return t.store.Agents.UpdatePresence(ctx, silent) })
	}
}
