// Package builtin is the driver whose load balancer is the agent itself: a
// reverse proxy that changes routes with no reload and no dropped connection.
package builtin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/handover"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
)

const driverName = "builtin"

// Config is the driver's settings.
type Config struct {
	// Dir is an absolute folder of the driver's own, where the processes from before and after an upgrade find each other.
	Dir string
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

// Driver is a reverse proxy.
type Driver struct {
	table        *table
	proxy        *proxy
	server       *server
	older        *olderProcesses
	follower     *follower
	certificates atomic.Pointer[certs.Set]
}

var (
	_ driver.Driver   = (*Driver)(nil)
	_ driver.Adaptive = (*Driver)(nil)
	_ certs.Server    = (*Driver)(nil)
	_ driver.Finisher = (*Driver)(nil)
)

// New returns a driver that listens once it is started.
func New(cfg Config, log *slog.Logger) *Driver {
	d := &Driver{table: newTable(health.Policy(cfg.Policy)), older: newOlderProcesses()}
	d.follower = &follower{dir: cfg.Dir, table: d.table, log: log}
	d.certificates.Store(&certs.Set{})
	d.proxy = newProxy(cfg, d.table, log)
	d.server = newServer(cfg, d.proxy, d.tlsConfig(), log)
	return d
}

// Capabilities implements [driver.Driver].
func (*Driver) Capabilities() driver.Capabilities {
	return driver.Capabilities{ReportsOutcomes: true, FollowsWeights: true, Confirms: true}
}

// Start fills the table before it listens, so that no early call meets a 404.
func (d *Driver) Start(ctx context.Context, services []driver.Service) (map[string]error, error) {
	refused, served := map[string]error{}, make([]driver.Service, 0, len(services))
	for _, service := range services {
		if err := d.table.apply([]driver.Service{service}, nil); err != nil && handover.From(ctx).MustServeAll() {
			return nil, fmt.Errorf("cannot serve the service %q: %w", service.Definition.ID, err)
		} else if err != nil {
			refused[service.Definition.ID] = err
		} else {
			served = append(served, service)
		}
	}
	err := d.older.find(d.follower.dir)
	if err == nil {
		d.older.update(ctx, served, nil)
		err = d.server.start(ctx)
	}
	if err != nil {
		d.older.close()
		return nil, err
	}
	handover.From(ctx).BeforeYield(d.follower.listen)
	return refused, nil
}

// Apply takes effect at once, for the next call on open connections too.
func (d *Driver) Apply(ctx context.Context, change driver.Change) (driver.Warnings, error) {
	if err := d.table.apply(change.Put, change.Remove); err != nil {
		return nil, err
	}
	warnings := warningsFor(change)
	if !d.older.update(ctx, change.Put, change.Remove) {
		for _, service := range change.Put {
			warnings[service.Definition.ID] = append(warnings[service.Definition.ID], olderUnconfirmed)
		}
		for _, id := range change.Remove {
			warnings[id] = append(warnings[id], olderUnconfirmed)
		}
	}
	return warnings, nil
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

// Drained is closed by the last call to end, in this process or an older one.
func (d *Driver) Drained(ctx context.Context, address string) <-chan struct{} {
	return d.older.drained(ctx, address, d.table.drains.drained(address))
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

// Stop cuts the calls that are still open when ctx ends, and then returns an error. It also waits for the older
// processes, which stop at the same time.
func (d *Driver) Stop(ctx context.Context) error {
	err := d.server.connections.Shutdown(ctx)
	if err == nil {
		err = d.older.awaitEnd(ctx)
	}
	if err != nil && errors.Is(context.Cause(ctx), driver.ErrReleased) {
		return driver.ErrReleased
	}
	d.server.cut()
	d.proxy.close()
	d.follower.close()
	d.older.close()
	if err != nil {
		return fmt.Errorf("cutting the calls still open: %w", err)
	}
	return nil
}

// Release goes on accepting connections, until Finish.
func (d *Driver) Release() { d.older.close() }

// Finish implements [driver.Finisher].
func (d *Driver) Finish(ctx context.Context) {
	d.server.connections.StopAccepting()
	_ = d.server.connections.Wait(ctx) // Stop deals with what is left.
}
