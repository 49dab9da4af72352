package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"slices"
	"time"

	"github.com/lmittmann/tint"
	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/term"

	"github.com/ballast-lb/ballast/internal/platform/datadir"
	"github.com/ballast-lb/ballast/internal/platform/handover"
	"github.com/ballast-lb/ballast/services/agent"
)

type processConfig struct {
	HTTPAddr string     `envconfig:"BALLAST_HTTP_ADDR" desc:"where /healthz, /readyz and /metrics are served, and by ingest the API"`
	TLSCert  string     `envconfig:"BALLAST_TLS_CERT" desc:"a PEM file of certificates, which turns HTTP into HTTPS"`
	TLSKey   string     `envconfig:"BALLAST_TLS_KEY" desc:"the PEM file of that certificate's key"`
	LogLevel slog.Level `envconfig:"BALLAST_LOG_LEVEL" desc:"debug, info, warn or error; info by default"`
}

// process holds the services and listeners that one command runs.
type process struct {
	log *slog.Logger
	out io.Writer
	// dryRun is set in a process that only checks its settings. It takes no port and no folder, and connects to nothing.
	dryRun     bool
	generation *handover.Generation

	// port is nil in a process that serves no HTTP.
	port *httpPort
	// api serves all but /healthz and /readyz.
	api     http.Handler
	metrics *prometheus.Registry
	// checks must all pass for the process to be ready.
	checks []func() error
	// parts start together, and stop one by one in this order.
	parts   []func(context.Context) error
	closers []func()

	// natsURL and natsOptions are set if the NATS server is in this process.
	natsURL     string
	natsOptions []nats.Option
	// id stays the same across restarts, in a process that has a data folder.
	id    string
	agent *agent.Agent
}

func newProcess(ctx context.Context, log *slog.Logger, out io.Writer) *process {
	p := &process{log: log, out: out, generation: handover.From(ctx), metrics: newRegistry()}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(p.metrics, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}))
	p.api = mux
	return p
}

func newLogger(level slog.Level) *slog.Logger {
	if term.IsTerminal(int(os.Stderr.Fd())) {
		return slog.New(tint.NewTextHandler(os.Stderr, &tint.Options{Level: level, TimeFormat: time.TimeOnly, NoColor: os.Getenv("NO_COLOR") != ""}))
	}
	return slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}

// Run returns once ctx has ended, or a part has failed, and every part has stopped. It closes the process.
func (p *process) Run(ctx context.Context) error {
	defer p.close()
	p.addReadinessMetric()
	parts := p.parts
	if p.port != nil {
		parts = append(parts, p.port.serve)
	}
	failures := make(chan error, len(parts))
	var stops []func()
	for _, part := range parts {
		partCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
		done := make(chan struct{})
		go func() {
			defer close(done)
			if err := part(partCtx); err != nil {
				failures <- err
			}
		}()
		stops = append(stops, func() { cancel(); <-done })
	}

	var failure error
	select {
	case failure = <-failures:
	case <-ctx.Done():
		if !p.generation.Yields() {
			p.log.Info("stopping; open calls may finish")
		}
	}
	for _, stop := range stops {
		stop()
	}
	close(failures)
	return cmp.Or(failure, <-failures)
}

// ready gives every part's reason, since one part may only be waiting for another that knows the cause.
func (p *process) ready() (err error) {
	for _, check := range p.checks {
		err = errors.Join(err, check())
	}
	return err
}

// openDir holds a data folder until the process closes.
func (p *process) openDir(path string) (*datadir.Dir, error) {
	if p.dryRun {
		return &datadir.Dir{Path: path, ID: "unknown"}, nil
	}
	dir, err := datadir.Open(path)
	if err == nil {
		p.closers = append(p.closers, dir.Close)
	}
	return dir, err
}

func (p *process) close() {
	for _, closer := range slices.Backward(p.closers) {
		closer()
	}
}

// tuneGC sets how far the heap grows between collections, unless GOGC is set.
func tuneGC() {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(gcPercent(live[0].Value.Uint64()))
	// This object is unreachable, so the cleanup runs after the next collection.
	runtime.AddCleanup(new(*int), func(struct{}) { tuneGC() }, struct{}{})
}

// gcPercent lets a heap grow by half plus 16 MiB, but by no more than 64 MiB until that is a quarter of it.
// Go's default of doubling costs a small heap time, and a large one memory.
func gcPercent(live uint64) int {
	// The runtime treats a smaller heap as having the size smallest.
	const slack, most, smallest = 16 << 20, 64 << 20, 4 << 20
	live = max(live, smallest)
	growth := max(min(live/2+slack, most), live/4)
	return int(100 * growth / live)
}

func newRegistry() *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collectors.NewBuildInfoCollector())
	return registry
}

// addReadinessMetric must be called after all checks have been added.
func (p *process) addReadinessMetric() {
	p.metrics.MustRegister(prometheus.NewGaugeFunc(
		prometheus.GaugeOpts{Name: "ballast_ready", Help: "1 while /readyz answers 200."},
		func() float64 { return oneIf(p.ready() == nil) }))
}

func (p *process) addConnectionMetrics(component string, conn *nats.Conn) {
	labels := prometheus.Labels{"component": component}
	p.metrics.MustRegister(
		prometheus.NewGaugeFunc(
			prometheus.GaugeOpts{Name: "ballast_nats_connected", Help: "1 while the service is connected to NATS.", ConstLabels: labels},
			func() float64 { return oneIf(conn.IsConnected()) }),
		prometheus.NewCounterFunc(
			prometheus.CounterOpts{Name: "ballast_nats_reconnects_total", Help: "How often the service has reconnected.", ConstLabels: labels},
			func() float64 { return float64(conn.Stats().Reconnects) }),
	)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
