// Package builtin is the driver whose load balancer is the agent itself: a
// reverse proxy that changes routes with no reload and no dropped connection.
package builtin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
)

const driverName = "builtin"

// The waits for a client are those of nginx.
const (
	clientHeaderTimeout = 60 * time.Second
	clientIdleTimeout   = 75 * time.Second
)

// Config is the driver's settings.
type Config struct {
	// Addr is the host:port that takes traffic.
	Addr string
	// TLSAddr, if set, is the host:port that takes HTTPS traffic.
	TLSAddr string
	// Policy is how each service's nodes are judged.
	Policy balancer.Policy
	// TrustedProxies are the clients whose X-Forwarded-* headers are believed.
	TrustedProxies []netip.Prefix
	// Resolver looks up host names. Nil means the system's.
	Resolver *net.Resolver
	// AccessLog, if set, is told of each call once it has ended. It must not block.
	AccessLog func(accesslog.Entry)
	// OnCall, if set, is told how each call ended. It must not block.
	OnCall func(Result)
	// OnHold, if set, is called with 1 when a call is held back from overloaded nodes, and with -1 when it no longer is.
	OnHold func(change float64)
}

// Driver is a reverse proxy. It implements [driver.Driver] and [driver.Adaptive].
type Driver struct {
	log    *slog.Logger
	table  *table
	proxy  *proxy
	server *http.Server

	// running counts the accept loop and the calls. The server itself loses
	// sight of a call once its connection is upgraded.
	running  sync.WaitGroup
	cutCalls context.CancelFunc
}

var (
	_ driver.Driver   = (*Driver)(nil)
	_ driver.Adaptive = (*Driver)(nil)
)

// New returns a driver that listens once it is started.
func New(cfg Config, log *slog.Logger) *Driver {
	calls, cutCalls := context.WithCancel(context.Background())
	d := &Driver{log: log, table: newTable(health.Policy(cfg.Policy)), cutCalls: cutCalls}
	d.proxy = newProxy(d.table, log)
	d.proxy.trusted, d.proxy.pool.resolver = cfg.TrustedProxies, cfg.Resolver
	if cfg.OnCall != nil {
		d.proxy.onCall = cfg.OnCall
	}
	if cfg.OnHold != nil {
		d.proxy.onHold = cfg.OnHold
	}
	d.server = &http.Server{
		Addr: cfg.Addr,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			d.running.Add(1)
			defer d.running.Done()
			d.proxy.ServeHTTP(w, r)
		}),
		BaseContext:       func(net.Listener) context.Context { return calls },
		ReadHeaderTimeout: clientHeaderTimeout,
		IdleTimeout:       clientIdleTimeout,
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	return d
}

// Capabilities implements [driver.Driver].
func (*Driver) Capabilities() driver.Capabilities {
	return driver.Capabilities{ReportsOutcomes: true, FollowsWeights: true, Confirms: true}
}

// Start fills the table before it listens, so that no early call meets a 404.
func (d *Driver) Start(ctx context.Context, services []driver.Service) (map[string]error, error) {
	if d.server.Addr == "" {
		return nil, errors.New("the builtin driver needs an address to listen on")
	}
	refused := map[string]error{}
	for _, service := range services {
		if err := d.table.apply([]driver.Service{service}, nil); err != nil {
			refused[service.Definition.ID] = err
		}
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", d.server.Addr)
	if err != nil {
		return nil, fmt.Errorf("listening for traffic: %w", err)
	}
	d.running.Go(func() {
		if err := d.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			d.log.Error("the proxy takes no more connections", "cause", err)
		}
	})
	return refused, nil
}

// Apply takes effect at once, for the next call on open connections too.
func (d *Driver) Apply(_ context.Context, change driver.Change) (driver.Warnings, error) {
	if err := d.table.apply(change.Put, change.Remove); err != nil {
		return nil, err
	}
	return warningsFor(change), nil
}

func warningsFor(change driver.Change) driver.Warnings {
	reloadNotSkipped := driver.Warning{Code: driver.WarnIgnored, Text: "noReload has no effect on the builtin driver, so the change is live"}
	warnings := driver.Warnings{}
	for _, service := range change.Put {
		clauses := options.IgnoredOptions(service.Definition.Options, driverName)
		if change.SkipReload {
			clauses = append(clauses, reloadNotSkipped)
		}
		if len(clauses) > 0 {
			warnings[service.Definition.ID] = clauses
		}
	}
	if change.SkipReload {
		for _, id := range change.Remove {
			warnings[id] = []driver.Warning{reloadNotSkipped}
		}
	}
	return warnings
}

// Drained is closed by the last call to end. It keeps nothing for a watcher, so there is nothing for ctx to end.
func (d *Driver) Drained(_ context.Context, address string) <-chan struct{} {
	return d.table.drains.drained(address)
}

// Outcomes counts each attempt of a call.
func (d *Driver) Outcomes() map[string]events.Outcomes { return d.table.active.summarize() }

// Follow passes the weights to the service's balancer.
func (d *Driver) Follow(serviceID string, weights events.Weights, age time.Duration) {
	if b := d.table.balancer(serviceID); b != nil {
		b.follow(weights, age)
	}
}

// Files returns nothing, since the builtin proxy has no configuration.
func (*Driver) Files(string) map[string]string { return nil }

// Stop cuts the calls that are still open when ctx ends, and then returns an error.
func (d *Driver) Stop(ctx context.Context) error {
	defer d.proxy.pool.close()
	defer d.cutCalls()

	err := d.server.Shutdown(ctx)
	if err == nil {
		err = wait(ctx, &d.running)
	}
	if err != nil {
		return errors.Join(fmt.Errorf("cutting the calls still open: %w", err), d.server.Close())
	}
	return nil
}

func wait(ctx context.Context, group *sync.WaitGroup) error {
	done := make(chan struct{})
	go func() {
		group.Wait()
		close(done)
	}()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
