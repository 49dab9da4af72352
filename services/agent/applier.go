package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/journal"
	"github.com/ballast-lb/ballast/services/agent/internal/reconcile"
)

const (
	// inboxSize also bounds how many changes share one reload.
	inboxSize = 4096
	// retryEvery is how often a refused committed state, or a failed save, is tried again.
	retryEvery = 5 * time.Second
)

var (
	errNeverSynced = errors.New("the agent has never synced with the store")
	errStopping    = errors.New("the agent is stopping")
)

// applier carries out what package reconcile decides. It runs on one goroutine, so all input that arrives during an
// apply shares the next one.
type applier struct {
	driver   driver.Driver
	log      *slog.Logger
	metrics  *agentMetrics
	notReady atomic.Pointer[error]
	lag      *lag

	// inbox carries work to the goroutine that owns the fields below.
	inbox   chan func(*reconcile.State)
	state   *reconcile.State
	journal *journal.Journal
	store   string
	send    func(events.Report)
	// synced is set once the agent has caught up with a store, in this run or an earlier one.
	synced bool
	// unsaved is the error of the last write to the journal.
	unsaved error
	// adopted is set once BALLAST_ADOPT_STORE has been used.
	adopted bool
	// idleWaiters holds the callers of waitIdle.
	idleWaiters []chan struct{}
	watchers    sync.WaitGroup
}

func newApplier(d driver.Driver, log *slog.Logger, metrics *agentMetrics) *applier {
	a := &applier{driver: d, log: log, metrics: metrics, lag: newLag(), inbox: make(chan func(*reconcile.State), inboxSize), send: func(events.Report) {}}
	a.notReady.Store(&errNeverSynced)
	return a
}

func (a *applier) ready() error { return *a.notReady.Load() }

// open takes the services in the journal as those to serve, and returns them.
func (a *applier) open(dir, group string) (_ []reconcile.Served, err error) {
	var kept journal.Contents
	if a.journal, kept, err = journal.Open(dir); err != nil {
		return nil, err
	}
	a.state, a.store, a.synced = reconcile.New(group, kept.Services), kept.Store, kept.Store != ""
	return kept.Services, nil
}

// start starts the driver.
func (a *applier) start(ctx context.Context) error {
	refused, err := a.driver.Start(ctx, a.state.Services())
	if err != nil {
		return fmt.Errorf("start the load balancer: %w", err)
	}
	for id, err := range refused {
		a.metrics.countRefusal(err)
		a.log.Error("cannot serve a service", "service", id, "cause", err)
	}
	a.state.Started(refused)
	a.updateReadiness()
	return nil
}

// run returns once ctx has ended and no apply is under way.
func (a *applier) run(ctx context.Context) {
	defer a.journal.Close()
	defer a.watchers.Wait()
	defer a.notReady.Store(&errStopping)
	retry := time.NewTicker(retryEvery)
	defer retry.Stop()
	for ctx.Err() == nil {
		a.advance(ctx)
		if a.state.Idle() {
			select {
			case work := <-a.inbox:
				work(a.state)
			case <-retry.C:
				a.retry()
			case <-ctx.Done():
			}
		}
		for range len(a.inbox) {
			(<-a.inbox)(a.state)
		}
	}
	a.rewriteJournal()
}

func (a *applier) advance(ctx context.Context) {
	a.lag.update(time.Now(), a.state.Unserved())
	if step := a.state.Next(); step != nil {
		began := time.Now()
		// An apply must not be left half done, so it continues when ctx ends.
		warnings, err := a.driver.Apply(context.WithoutCancel(ctx), step.Change)
		a.metrics.applies.Observe(time.Since(began).Seconds())
		if id := a.state.Done(step, warnings, err); id != "" {
			a.metrics.countRefusal(err)
			a.log.Warn("refused a change", "service", id, "cause", err)
		}
		a.lag.update(time.Now(), a.state.Unserved())
	}
	for _, drain := range a.state.Drains() {
		a.watchDrain(ctx, drain)
	}
	effects := a.state.Effects()
	if len(effects.Save) > 0 && a.synced {
		a.recordSave(a.journal.Append(effects.Save, a.contents))
	}
	for _, report := range effects.Reports {
		if a.unsaved != nil && report.Refusal == nil {
			report.Warnings = append([]string{"a restart would bring back an older state, since the agent cannot save: " + a.unsaved.Error()}, report.Warnings...)
		}
		report.OpenCalls = a.openCalls(report.Draining)
		a.send(report)
	}
	if a.state.Idle() && len(a.idleWaiters) > 0 {
		a.onIdle()
	}
	a.updateReadiness()
}

func (a *applier) openCalls(draining []string) map[string]int {
	counter, ok := a.driver.(driver.CallCounter)
	if !ok || len(draining) == 0 {
		return nil
	}
	counts := map[string]int{}
	for _, address := range draining {
		if count := counter.OpenCalls(address); count > 0 {
			counts[address] = count
		}
	}
	return counts
}

func (a *applier) watchDrain(ctx context.Context, drain reconcile.Drain) {
	drained := a.driver.Drained(ctx, drain.Address)
	select {
	case <-drained:
		a.state.Drained(drain)
		return
	default:
	}
	a.watchers.Go(func() {
		select {
		case <-drained:
			a.post(ctx, func(state *reconcile.State) { state.Drained(drain) })
		case <-ctx.Done():
		}
	})
}

func (a *applier) retry() {
	a.state.Retry()
	a.state.Forget()
	if a.unsaved != nil {
		a.rewriteJournal()
	}
}

func (a *applier) rewriteJournal() {
	if a.synced {
		a.recordSave(a.journal.Rewrite(a.contents()))
	}
}

// saveAll has the applier rewrite the journal, and returns the result.
func (a *applier) saveAll(ctx context.Context) error {
	result := make(chan error, 1)
	a.post(ctx, func(*reconcile.State) {
		a.rewriteJournal()
		result <- a.unsaved
	})
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (a *applier) contents() journal.Contents {
	return journal.Contents{Store: a.store, Services: a.state.AllServed()}
}

func (a *applier) recordSave(err error) {
	if err != nil && a.unsaved == nil {
		a.log.Error("cannot save what is being served", "cause", err)
	}
	a.unsaved = err
	a.metrics.setUnsaved(err)
}

func (a *applier) updateReadiness() {
	notReady := errNeverSynced
	if a.synced {
		notReady = a.state.Behind()
	}
	a.notReady.Store(&notReady)
}

// post queues work for the applier, unless ctx ends first.
func (a *applier) post(ctx context.Context, work func(*reconcile.State)) {
	select {
	case a.inbox <- work:
	case <-ctx.Done():
	}
}

// command queues a command, unless ctx ends first.
func (a *applier) command(ctx context.Context, command events.Command) {
	a.lag.enqueued(time.Now(), command.ServiceID)
	a.post(ctx, func(state *reconcile.State) {
		a.lag.dequeued(command.ServiceID)
		state.Command(command)
	})
	if ctx.Err() != nil {
		a.lag.dequeued(command.ServiceID)
	}
}

// waitIdle returns once the driver has applied or refused every change that was posted.
func (a *applier) waitIdle(ctx context.Context) error {
	done := make(chan struct{})
	a.post(ctx, func(*reconcile.State) { a.idleWaiters = append(a.idleWaiters, done) })
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// onIdle wakes the callers of waitIdle. It first rewrites the journal, which also records the id of a first or an
// adopted store.
func (a *applier) onIdle() {
	a.synced = true
	a.recordSave(a.journal.Rewrite(a.contents()))
	a.updateReadiness()
	for _, done := range a.idleWaiters {
		close(done)
	}
	a.idleWaiters = nil
}
