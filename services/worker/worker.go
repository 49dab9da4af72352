// Package worker runs the request state machine. One worker leads, and any number stand by.
package worker

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/services/internal/feature"
	"github.com/ballast-lb/ballast/services/internal/leader"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Config holds a worker's settings. A field left at zero takes its default.
type Config struct {
	ID             string        `envconfig:"BALLAST_WORKER_ID" desc:"a name that no other worker has; with one, a restarted worker need not wait for its own old lease"`
	RequestTimeout time.Duration `envconfig:"BALLAST_REQUEST_TIMEOUT" default:"60s" desc:"how long a request waits for agents: to exist, to apply, and to revert"`
	DrainTimeout   time.Duration `envconfig:"BALLAST_DRAIN_TIMEOUT" default:"30s" desc:"how long open calls may go on, to a removed upstream or through a stopping agent"`
	Attempts       int           `envconfig:"BALLAST_APPLY_ATTEMPTS" default:"5" desc:"how often agents may refuse a change before it has failed"`
	AgentTimeout   time.Duration `envconfig:"BALLAST_AGENT_TIMEOUT" default:"20s" desc:"how long an agent may be silent before requests go on without it"`
	EnforceTargets bool          `envconfig:"BALLAST_ENFORCE_TARGET_COUNT" default:"false" desc:"makes requests wait until each of their groups has its target count of live agents"`
	KeepFor        time.Duration `envconfig:"BALLAST_RETENTION" default:"720h" desc:"how long finished requests, deleted services and agents that have gone are kept"`
	KeepPerService int           `envconfig:"BALLAST_RETENTION_PER_SERVICE" default:"1000" desc:"how many of a service's finished requests are kept beyond their first day"`
	Lease          time.Duration `envconfig:"BALLAST_LEASE" default:"12s" desc:"how long a leader may be silent before a standby takes over"`
	Replicas       int           `envconfig:"BALLAST_NATS_REPLICAS" default:"1" desc:"the fewest copies of each bucket and stream; a cluster gets at least 3"`
	NATSDomain     string        `envconfig:"BALLAST_NATS_DOMAIN" desc:"the JetStream domain that holds the store, for a process behind a leaf node"`
}

// Worker is one worker process.
type Worker struct {
	config  Config
	options store.Options
	log     *slog.Logger
	metrics *workerMetrics
	ready   atomic.Bool
}

// New returns a worker that has not started. The caller must close the connection. Give it nats.MaxReconnects(-1)
// to survive any outage, and nats.ReconnectBufSize(-1) so that no write is sent after it has timed out.
func New(config Config, conn *nats.Conn, log *slog.Logger) (*Worker, error) {
	if err := settings.Complete(&config); err != nil {
		return nil, err
	}
	config.ID = cmp.Or(config.ID, rand.Text())
	log = log.With("component", "worker")
	options := store.Options{Conn: conn, Service: "worker", Domain: config.NATSDomain, Replicas: config.Replicas, Log: log, Failure: &store.LastFailure{}}
	return &Worker{config: config, options: options, log: log, metrics: newMetrics()}, nil
}

// Run works until ctx ends. It returns an error only for a connection that is
// closed, or a server or stored data that it cannot use.
func (w *Worker) Run(ctx context.Context) error {
	candidate := leader.Config{
		Store: w.options, Role: leader.WorkerRole, Holder: w.config.ID, TTL: w.config.Lease, Metrics: w.metrics.leadership, Ready: &w.ready,
		Features: feature.Worker(),
	}
	return leader.Run(ctx, candidate, func(ctx context.Context, s *store.Store, lease *leader.Lease) error {
		defer w.metrics.setGauges(progress{}, watchdog{})
		t := &term{store: s, lease: lease, config: w.config, log: w.log, metrics: w.metrics}
		return t.run(ctx, func() { w.ready.Store(true) })
	})
}

// Ready returns nil while the worker leads, or stands by behind another.
func (w *Worker) Ready() error {
	if !w.ready.Load() {
		return w.options.Failure.Explain(errors.New("the worker has not reached the store"))
	}
	return nil
}
