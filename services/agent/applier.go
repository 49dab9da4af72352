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

// applier carries out what package reconcile decides. One goroutine does it all,
// so whatever comes in during an apply shares the next one.
type applier struct {
	driver driver.Driver
	log    *slog.Logger
	meters *meters
	unfit  atomic.Pointer[error]
	lag    *lag

	// inbox brings work to the goroutine that may touch the fields below it.
	inbox   chan func(*reconcile.State)
	state   *reconcile.State
	journal *journal.Journal
	store   string
	send    func(events.Report)
	// synced is set once the agent has been level with a store, in this life or an earlier one.
	synced bool
	// unsaved is why the journal lags behind the load balancer, if it does.
	unsaved error
	adopted bool
	// settling holds the callers who wait for every change to have been tried.
	settling []chan struct{}
	watchers sync.WaitGroup
}

func newApplier(d driver.Driver, log *slog.Logger, meters *meters) *applier {
	a := &applier{driver: d, log: log, meters: meters, lag: newLag(), inbox: make(chan func(*reconcile.State), inboxSize), send: func(events.Report) {}}
	a.unfit.Store(&errNeverSynced)
	return a
}

func (a *applier) ready() error { return *a.unfit.Load() }

// start has the driver serve what the journal holds.
func (a *applier) start(ctx context.Context, dir, group string) error {
	var kept journal.Contents
	var err error
	if a.journal, kept, err = journal.Open(dir); err != nil {
		return err
	}
	a.state, a.store, a.synced = reconcile.New(group, kept.Services), kept.Store, kept.Store != ""
	refused, err := a.driver.Start(ctx, a.state.Services())
	if err != nil {
		return fmt.Errorf("start the load balancer: %w", err)
	}
	for id, err := range refused {
		a.meters.countRefusal(err)
		a.log.Error("cannot serve a service", "service", id, "cause", err)
	}
	a.state.Started(refused)
	a.judgeFitness()
	return nil
}

// run returns once ctx has ended and no apply is under way.
func (a *applier) run(ctx context.Context) {
	defer a.journal.Close()
	defer a.watchers.Wait()
	defer a.unfit.Store(&errStopping)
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
	if a.synced {
		a.noteSave(a.journal.Rewrite(a.contents()))
	}
}

func (a *applier) advance(ctx context.Context) {
	a.lag.update(time.Now(), a.state.Unserved())
	if step := a.state.Next(); step != nil {
		began := time.Now()
		// A stop waits for the apply, which must not be left half done.
		warnings, err := a.driver.Apply(context.WithoutCancel(ctx), step.Change)
		a.meters.applies.Observe(time.Since(began).Seconds())
		if id := a.state.Done(step, warnings, err); id != "" {
			a.meters.countRefusal(err)
			a.log.Warn("refused a change", "service", id, "cause", err)
		}
		a.lag.update(time.Now(), a.state.Unserved())
	}
	for _, drain := range a.state.Drains() {
		a.watch(ctx, drain)
	}
	effects := a.state.Effects()
	if len(effects.Save) > 0 && a.synced {
		a.noteSave(a.journal.Append(effects.Save, a.contents))
	}
	for _, report := range effects.Reports {
		if a.unsaved != nil && report.Refusal == nil {
			report.Warnings = append([]string{"a restart would bring back an older state, since the agent cannot save: " + a.unsaved.Error()}, report.Warnings...)
		}
		a.send(report)
	}
	if a.state.Idle() && len(a.settling) > 0 {
		a.settled()
	}
	a.judgeFitness()
}

func (a *applier) watch(ctx context.Context, drain reconcile.Drain) {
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
	if a.unsaved != nil {
		a.noteSave(a.journal.Rewrite(a.contents()))
	}
}

func (a *applier) contents() journal.Contents {
	return journal.Contents{Store: a.store, Services: a.state.Kept()}
}

func (a *applier) noteSave(err error) {
	if err != nil && a.unsaved == nil {
		a.log.Error("cannot save what is being served", "cause", err)
	}
	a.unsaved = err
	a.meters.showSave(err)
}

func (a *applier) judgeFitness() {
	unfit := errNeverSynced
	if a.synced {
		unfit = a.state.Behind()
	}
	a.unfit.Store(&unfit)
}

// post hands work to the applier, unless ctx ends first.
func (a *applier) post(ctx context.Context, work func(*reconcile.State)) {
	select {
	case a.inbox <- work:
	case <-ctx.Done():
	}
}

// command hands the applier a command, unless ctx ends first.
func (a *applier) command(ctx context.Context, command events.Command) {
	a.lag.hear(time.Now(), command.ServiceID)
	a.post(ctx, func(state *reconcile.State) {
		a.lag.read(command.ServiceID)
		state.Command(command)
	})
	if ctx.Err() != nil {
		a.lag.read(command.ServiceID)
	}
}

// settle returns once the driver has had every change that was posted.
func (a *applier) settle(ctx context.Context) error {
	done := make(chan struct{})
	a.post(ctx, func(*reconcile.State) { a.settling = append(a.settling, done) })
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// settled writes the journal whole, which is also how a first or an adopted store gets into it.
func (a *applier) settled() {
	a.synced = true
	a.noteSave(a.journal.Rewrite(a.contents()))
	a.judgeFitness()
	for _, done := range a.settling {
		close(done)
	}
	a.settling = nil
}
