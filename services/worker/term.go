package worker

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/leader"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

const (
	firstBackoff = 50 * time.Millisecond
	// inboxSize also bounds how many events are merged before the machine advances.
	inboxSize = 1024
)

// term is one period as leader: it gives the machine its events, and executes its effects.
//
// Writes are retried through a JetStream election. A write that still
// fails ends the term, and the next term starts from the stored data.
type term struct {
	store   *store.Store
	lease   *leader.Lease
	config  Config
	log     *slog.Logger
	metrics *workerMetrics

	tasks  *errgroup.Group
	writer *store.StateWriter
	groups groupResolver
	// inbox sends work to the loop, the only goroutine that may use the fields below it.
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
		t.metrics.setGauges(t.progress, t.watchdog)
		ready()
		t.tasks.Go(func() error { return t.store.Client.MaintainReplicas(ctx) })
		t.tasks.Go(func() error { t.warnOfUnsyncedServers(ctx); return nil })
		sweeper := &retention{store: t.store, keepFor: t.config.KeepFor, perService: t.config.KeepPerService}
		t.tasks.Go(func() error { return sweeper.run(ctx, t.log) })
		t.tasks.Go(func() error { return t.expire(ctx) })
		return t.loop(ctx)
	})
	return t.tasks.Wait()
}

func (t *term) warnOfUnsyncedServers(ctx context.Context) {
	if servers := t.store.Client.UnsyncedServers(ctx); len(servers) > 0 {
		t.log.Warn("NATS does not sync each write, so a power cut can lose answered requests; set sync_interval: always", "servers", servers)
	}
}

func (t *term) loop(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	ticker := time.NewTicker(min(time.Second, t.config.AgentTimeout/4))
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case work := <-t.inbox:
			work()
			for range len(t.inbox) {
				(<-t.inbox)()
			}
		case <-timer.C:
		case <-ticker.C:
			t.onTick(ctx)
		}
		effects := t.machine.Advance(time.Now())
		if err := t.lease.Check(); err != nil {
			return err
		}
		if err := t.execute(ctx, effects); err != nil {
			return err
		}
		if at := t.machine.NextTimer(); !at.IsZero() {
			timer.Reset(time.Until(at))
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

// postResolved is post for work that needs the machine to know the request's groups.
func (t *term) postResolved(ctx context.Context, groups groupResolver, request *record.Request, work func()) error {
	found, err := groups.resolve(ctx, request)
	if err != nil {
		return err
	}
	t.post(ctx, func() {
		for _, presence := range found {
			t.onPresence(presence)
		}
		work()
	})
	return nil
}

// preview asks the machine what a request would do.
func (t *term) preview(ctx context.Context, request record.Request) (plan.Plan, error) {
	answer := make(chan plan.Plan, 1)
	if err := t.postResolved(ctx, newGroupResolver(t.store), &request, func() { answer <- t.machine.Preview(time.Now(), request) }); err != nil {
		return plan.Plan{}, err
	}
	select {
	case preview := <-answer:
		return preview, nil
	case <-ctx.Done():
		return plan.Plan{}, ctx.Err()
	}
}

func (t *term) onActivity(entry store.Activity) {
	t.progress.read(entry)
	switch {
	case entry.Request != nil:
		t.machine.Accept(time.Now(), *entry.Request)
	case entry.Cancel != nil:
		t.machine.Cancel(time.Now(), entry.Cancel.RequestID)
	case entry.Promotion != nil:
		t.machine.Promote(entry.Promotion.RequestID)
	}
}

func (t *term) onReportEntry(entry bus.ReportEntry) {
	switch {
	case entry.Joined != nil:
		t.onPresence(*entry.Joined)
	case entry.Report != nil:
		t.machine.OnReport(*entry.Report)
	case entry.Probe != nil:
		t.machine.OnProbeReport(*entry.Probe)
	}
}

func (t *term) onPresence(presence events.Presence) {
	changed := t.watchdog.observe(t.lease.LeaseTime(), presence)
	if changed {
		t.log.Info("agent is "+string(presence.Liveness), "group", presence.Agent.Group, "agent", presence.Name)
	}
	t.machine.OnPresence(time.Now(), presence)
}

func (t *term) execute(ctx context.Context, effects machine.Effects) error {
	if err := t.sendToAgents(effects); err != nil {
		return err
	}
	for _, status := range effects.Statuses {
		t.progress.setStatus(status)
		if err := t.store.Bus.SendStatus(status.ServiceID, status.Response); err != nil {
			return fmt.Errorf("status of request %q: %w", status.RequestID, err)
		}
	}
	for _, commit := range effects.Commits {
		t.tasks.Go(func() error {
			if err := t.writer.Commit(ctx, commit); err != nil {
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

func (t *term) sendToAgents(effects machine.Effects) error {
	for _, command := range effects.Commands {
		for _, group := range command.Groups {
			if err := t.store.Bus.SendCommand(group, command.Command); err != nil {
				return fmt.Errorf("command for service %q: %w", command.ServiceID, err)
			}
		}
	}
	for _, probe := range effects.Probes {
		for _, group := range probe.Groups {
			if err := t.store.Bus.SendProbe(group, probe.Probe); err != nil {
				return fmt.Errorf("probe for group %q: %w", group, err)
			}
		}
	}
	return nil
}

func (t *term) finish(ctx context.Context, result machine.ServiceResponse) error {
	stored, err := t.store.Requests.Finish(result.ServiceID, result.Response)
	if err != nil {
		return fmt.Errorf("result of request %q: %w", result.RequestID, err)
	}
	t.progress.setStatus(result)
	accepted := t.progress.accepted(result.RequestID)
	t.tasks.Go(func() error {
		if err := stored(ctx); err != nil {
			return fmt.Errorf("result of request %q: %w", result.RequestID, err)
		}
		t.metrics.countResult(result.Response, accepted)
		t.logResult(ctx, result)
		t.post(ctx, func() { t.machine.Finished(result.RequestID) })
		return nil
	})
	return nil
}

func (t *term) logResult(ctx context.Context, result machine.ServiceResponse) {
	level, attrs := slog.LevelInfo, []slog.Attr{
		slog.String("request", result.RequestID), slog.String("service", result.ServiceID),
		slog.String("state", string(result.State)), slog.String("sender", result.Sender.String()),
	}
	if result.State != lbr.Success || len(result.Warnings) > 0 {
		level, attrs = slog.LevelWarn, append(attrs, slog.String("message", result.Message))
	}
	t.log.LogAttrs(ctx, level, "request finished", attrs...)
}

func (t *term) onTick(ctx context.Context) {
	t.metrics.setGauges(t.progress, t.watchdog)
	checkpoint, moved := t.progress.checkpoint()
	if moved {
		t.tasks.Go(func() error { return t.store.Requests.SaveCheckpoint(ctx, checkpoint) })
	}
	t.retireSuperseded(ctx)
	if silent := t.watchdog.overdue(t.lease.LeaseTime()); len(silent) > 0 {
		t.tasks.Go(func() error { return t.giveUp(ctx, silent) })
	}
}

// giveUp stores the new liveness of silent agents, unless the brokers may be the cause. The next tick then tries again.
func (t *term) giveUp(ctx context.Context, silent []events.Presence) error {
	unsettled, err := t.store.Unsettled(ctx)
	if err != nil {
		return err
	}
	if unsettled != "" {
		t.log.Warn("still waiting for silent agents, since the brokers have not settled", "agents", len(silent), "stream", unsettled)
		return nil
	}
	for _, presence := range silent {
		t.tasks.Go(func() error { return t.store.Agents.UpdatePresence(ctx, presence) })
	}
	return nil
}

func (t *term) retireSuperseded(ctx context.Context) {
	for _, earlier := range t.watchdog.superseded() {
		t.log.Info("agent is superseded", "group", earlier.Agent.Group, "agent", earlier.Name)
		t.tasks.Go(func() error { return t.store.Agents.UpdatePresence(ctx, earlier) })
	}
}
