// Package agent makes one load balancer serve the committed state, and the changes that the worker is about to
// commit.
package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/platform/datadir"
	"github.com/ballast-lb/ballast/internal/platform/handover"
	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Agent is one agent process.
type Agent struct {
	config  Config
	options store.Options
	log     *slog.Logger
	metrics *agentMetrics

	dir     string
	driver  driver.Driver
	applier *applier
	// presence and generation are set by Run, before the first session.
	presence   *presence
	generation *handover.Generation
	// released is set once the proxy has been left to another agent. drainDeadline is set once it has been told to stop.
	released      bool
	drainDeadline time.Time
	// accessLog is set by Run, if there is one.
	accessLog atomic.Pointer[accesslog.Log]
	joined    atomic.Bool
	// stopping is set from the start of the shutdown delay.
	stopping atomic.Bool
}

// New checks the settings, and returns an agent that has not started.
func New(config Config, conn *nats.Conn, log *slog.Logger) (*Agent, error) {
	file, err := config.complete()
	if err != nil {
		return nil, err
	}
	log = log.With("component", "agent")
	if file != nil {
		for _, warning := range file.Warnings {
			log.Warn(warning)
		}
	}
	options := store.Options{Conn: conn, Service: "agent", Domain: config.NATSDomain, AsAgent: true, Log: log, Failure: &store.LastFailure{}}
	a := &Agent{config: config, options: options, log: log, metrics: newMetrics()}
	if a.dir, err = filepath.Abs(filepath.Join(config.DataDir, "agent")); err != nil {
		return nil, err
	}
	if a.driver, err = a.newDriver(file); err != nil {
		return nil, err
	}
	a.applier = newApplier(a.driver, log, a.metrics)
	a.metrics.addGauges(a)
	return a, nil
}

// Group returns the name of the agent's group.
func (a *Agent) Group() string { return a.config.Group }

// TLSAddr returns where the agent takes HTTPS traffic, or "" if it takes none.
func (a *Agent) TLSAddr() string { return a.config.ProxyTLSAddr }

// Run serves until ctx ends and the shutdown delay has passed, and then lets open calls finish. It may be called once.
// It starts from the agent's own disk, and keeps serving through any outage of NATS.
func (a *Agent) Run(ctx context.Context) error {
	dir, err := datadir.Open(a.dir)
	if err != nil {
		return err
	}
	defer dir.Close()
	self, err := a.identify(dir)
	if err != nil {
		return err
	}
	a.generation, a.presence = handover.From(ctx), newPresence(self, a.applier.lag)
	closeAccessLog, err := a.openAccessLog()
	if err != nil {
		return err
	}
	defer func() {
		if a.released {
			a.generation.AfterYield(func(stop context.Context) { a.finishCalls(stop); closeAccessLog() })
		} else {
			closeAccessLog()
		}
	}()
	stopCertificates, err := a.followCertificates(ctx)
	if err != nil {
		return err
	}
	defer stopCertificates()
	if err := a.startProxy(ctx, dir.Path, !self.BoundAt.IsZero()); err != nil {
		return settings.NameInError(settings.NameInError(err, "BALLAST_PROXY_TLS_ADDR", a.config.ProxyTLSAddr), "BALLAST_PROXY_ADDR", a.config.ProxyAddr)
	}

	// Sessions outlive ctx, so that the agent can tell the worker that it is leaving.
	connected, disconnect := context.WithCancel(context.WithoutCancel(ctx))
	serving, stopServing := a.withShutdownDelay(ctx, a.generation.Yielded())
	defer stopServing()
	a.generation.BeforeYield(func() error { return a.saveForSuccessor(serving) })
	a.generation.MarkStarted()
	var sessions sync.WaitGroup
	var storeErr error
	sessions.Go(func() {
		// An agent that is ready keeps serving even if the store cannot be used, unless the old process can.
		storeErr = store.Sessions(connected, a.options, a.session)
		if storeErr != nil && (a.applier.ready() != nil || a.generation.Pending()) {
			stopServing()
		} else if storeErr != nil {
			a.log.Error("serving the last good state until the agent is restarted", "cause", storeErr)
		}
	})
	a.applier.run(serving)
	stopCertificates()
	err = a.leave(connected)
	disconnect()
	sessions.Wait()
	return errors.Join(storeErr, err)
}

// Ready returns nil while the load balancer should be given traffic. Losing
// NATS does not change that, or one outage would take a whole fleet out of service.
func (a *Agent) Ready() error {
	if a.stopping.Load() {
		return errStopping
	}
	err := cmp.Or(a.checkProxy(), a.applier.ready())
	if errors.Is(err, errNeverSynced) {
		return a.options.Failure.Explain(err)
	}
	return err
}

func (a *Agent) checkProxy() error {
	if checker, ok := a.driver.(driver.Checker); ok {
		if err := checker.CheckAlive(); err != nil {
			return fmt.Errorf("the proxy is down: %w", err)
		}
	}
	return nil
}

// Joined returns nil while the agent receives the worker's commands.
func (a *Agent) Joined() error {
	if !a.joined.Load() {
		return a.options.Failure.Explain(errors.New("the agent has not joined its group"))
	}
	return nil
}
