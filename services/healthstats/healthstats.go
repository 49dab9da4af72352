// Package healthstats pools the outcomes of everyone's calls, and publishes each
// service's nodes with their weights. One process leads, and any number stand by.
package healthstats

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/settings"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/services/internal/leader"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Config holds the settings of health-stats. A field left at zero takes its default.
type Config struct {
	ID         string          `envconfig:"BALLAST_HEALTH_STATS_ID" desc:"a name that no other health-stats has; with one, a restarted process need not wait for its own old lease"`
	Policy     balancer.Policy `envconfig:"BALLAST_POLICY" default:"adaptive" desc:"how nodes are judged: adaptive, round-robin, essay or essay2019"`
	Lease      time.Duration   `envconfig:"BALLAST_LEASE" default:"12s" desc:"how long a leader may be silent before a standby takes over"`
	Replicas   int             `envconfig:"BALLAST_NATS_REPLICAS" default:"1" desc:"the fewest copies of each bucket and stream; a cluster gets at least 3"`
	NATSDomain string          `envconfig:"BALLAST_NATS_DOMAIN" desc:"the JetStream domain that holds the store, for a process behind a leaf node"`
}

// HealthStats is one health-stats process.
type HealthStats struct {
	config  Config
	options store.Options
	log     *slog.Logger
	metrics *statsMetrics
	ready   atomic.Bool
}

// New returns a health-stats that has not started.
func New(config Config, conn *nats.Conn, log *slog.Logger) (*HealthStats, error) {
	if err := settings.Complete(&config); err != nil {
		return nil, err
	}
	config.ID = cmp.Or(config.ID, rand.Text())
	log = log.With("component", "health-stats")
	options := store.Options{Conn: conn, Service: "health-stats", Domain: config.NATSDomain, Replicas: config.Replicas, Log: log, Failure: &store.LastFailure{}}
	return &HealthStats{config: config, options: options, log: log, metrics: newMetrics()}, nil
}

// Run works until ctx ends. It outlasts any outage of NATS, and returns an
// error only for a server or stored data that it cannot use.
func (h *HealthStats) Run(ctx context.Context) error {
	candidate := leader.Config{Store: h.options, Role: "health-stats", Holder: h.config.ID, TTL: h.config.Lease, Metrics: h.metrics.leadership, Ready: &h.ready}
	return leader.Run(ctx, candidate, func(ctx context.Context, s *store.Store, _ *leader.Lease) error {
		defer h.metrics.show(totals{})
		return newTerm(s, health.Policy(h.config.Policy), h.log, h.metrics).run(ctx, func() { h.ready.Store(true) })
	})
}

// Ready returns nil while the process leads, or stands by behind another.
func (h *HealthStats) Ready() error {
	if !h.ready.Load() {
		return h.options.Failure.Explain(errors.New("health-stats has not reached the store"))
	}
	return nil
}
