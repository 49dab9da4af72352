// Package nginx drives nginx: one that the agent runs, or one that the system runs. A change is a reload, unless it
// alters only nodes that the balancer of package lua picks from.
package nginx

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// instance is a managed or an attached nginx.
type instance interface {
	filedriver.Instance
	// sharedFiles returns the files that include the services' files.
	sharedFiles(all renderedServices) fileset.Files
	// oldWorkers returns the workers from before a reload, which only finish their open calls.
	oldWorkers() ([]int, error)
	// probe returns why nginx is down, or nil.
	probe() error
	// rejectsBadFiles reports whether a reload of invalid files gives an error and leaves nginx serving.
	rejectsBadFiles() bool
}

// Driver implements [driver.Driver], [driver.Adaptive], [driver.CallCounter] and [driver.TLSServer].
type Driver struct {
	*filedriver.Base[*renderedService]
	drains *drains
	// recorder is nil if nginx logs no calls, and noRecorder then says why.
	recorder   *recorder
	noRecorder error
	// balancer is nil if every change is a reload, and noBalancer then says why.
	balancer   *balancer
	noBalancer error
	// calls is nil if there is no access log.
	calls *callLog
	// features is zero for an attached nginx.
	features features

	// starting makes SetCertificates wait for Start, which does not hold Mu. It guards started.
	starting sync.Mutex
	started  bool

	// Mu guards the rest.
	nginx instance
	// reindex is set while the shared files must be rendered again, whatever the services' changes.
	reindex bool
	// names holds the services' names in lower case.
	names map[string]bool
	// uneven holds, by service id, the weights in the files that are not even.
	uneven    map[string]weights.Weights
	debouncer debouncer
}

// New checks the settings, and finds out what nginx can do here. It leaves nothing running.
func New(cfg filedriver.Config, log *slog.Logger) (*Driver, error) {
	return newDriver(cfg, log, lua.Find)
}

// luaFinder is [lua.Find].
type luaFinder func(binary, dir string) (*lua.Module, error)

func newDriver(cfg filedriver.Config, log *slog.Logger, findLua luaFinder) (d *Driver, err error) {
	d = &Driver{drains: newDrains(log), names: map[string]bool{}, uneven: map[string]weights.Weights{}}
	if d.Base, err = filedriver.New("nginx", cfg, d, log); err != nil {
		return nil, err
	}
	switch {
	case cfg.AttachTo == "":
		err = d.manage(findLua)
	case cfg.TLSAddr != "":
		err = errors.New("BALLAST_PROXY_CERT_DIR and BALLAST_PROXY_TLS_ADDR are not for an attached nginx: set up HTTPS in your nginx.conf")
	case cfg.AccessLog != nil:
		err = errors.New("BALLAST_ACCESS_LOG is not for an attached nginx: set access_log in your nginx.conf")
	default:
		d.noBalancer = errors.New("the system runs nginx")
		d.setUpRecorder()
		d.nginx, err = newAttached(cfg, log)
	}
	if err != nil {
		return nil, err
	}
	// A user's template may be invalid with uneven weights, and weights must never fail a request.
	d.Instance, d.RetryUnweighted = d.nginx, true
	return d, nil
}

// manage sets up an nginx that the driver runs.
func (d *Driver) manage(findLua luaFinder) error {
	m, err := newManaged(d.Config, d.Log)
	if err != nil {
		return err
	}
	var module *lua.Module
	if d.Baragon.HasTemplates() {
		d.noBalancer = errors.New("the templates are the user's")
	} else if module, d.noBalancer = findLua(m.binary, d.Dir); module != nil {
		d.balancer = newBalancer(d.Dir, d.Log)
	}
	d.setUpRecorder()
	if err := m.configure(d.Config, module, d.recorder != nil); err != nil {
		return err
	}
	d.nginx, d.features = m, m.features
	d.noteHTTP2Ports(nil)
	if d.AccessLog != nil {
		if d.calls, err = newCallLog(d.Config, d.Log); err != nil {
			return fmt.Errorf("BALLAST_ACCESS_LOG needs a file in nginx's folder: %w", err)
		}
	}
	return nil
}

// setUpRecorder has the shipped templates log calls even with outcomes off, because the log also shows unreachable hosts.
func (d *Driver) setUpRecorder() {
	path, shipped := filepath.Join(d.Dir, outcomeLogName), !d.Baragon.HasTemplates()
	switch {
	case !shipped && !d.Weights:
		d.noRecorder = errors.New("the templates are the user's, and BALLAST_PROXY_WEIGHTS is not true")
	case d.AttachTo == "":
		d.noRecorder = createLog(path, 0o644)
	}
	if d.noRecorder == nil {
		d.recorder = newRecorder(path, d.Tracker, shipped, d.Log)
	}
}

// Capabilities implements [driver.Driver]. Unless weights are asked for, the driver follows only those that need no reload.
func (d *Driver) Capabilities() driver.Capabilities {
	can := d.Base.Capabilities()
	can.ReportsOutcomes = d.recorder != nil && !d.NoWeights
	can.FollowsWeights = can.ReportsOutcomes && (d.Weights || d.balancer != nil)
	return can
}

// Start implements [driver.Driver].
func (d *Driver) Start(ctx context.Context, services []driver.Service) (map[string]error, error) {
	d.starting.Lock()
	defer d.starting.Unlock()
	d.logSetup(ctx)
	if lua.ServedAll(filepath.Join(d.Dir, fileset.LiveDir), httpDir) {
		d.drains.inheritBalanced()
	}
	// After a reload, the calls from before it are found by their workers' connections instead.
	d.MustReload = d.balancer != nil && d.balancer.counts.inherit(ctx) != nil
	refused, err := d.Base.Start(ctx, services)
	if err != nil {
		return nil, err
	}
	if d.recorder != nil {
		// The first read discards what the log holds, so it must come before any call that should count.
		d.recorder.collect()
		d.Go(d.recorder.run)
	}
	if d.calls != nil {
		d.Go(d.calls.run)
	} else {
		// An earlier agent may have had an access log. Where there is no such file, there is nothing to report.
		_ = os.Remove(filepath.Join(d.Dir, callLogName))
	}
	if m, ok := d.nginx.(*managed); ok {
		d.tendCertificates(m)
	}
	d.started = true
	return refused, nil
}

// Stop implements [driver.Driver].
func (d *Driver) Stop(ctx context.Context) error {
	if d.calls == nil {
		return d.Base.Stop(ctx)
	}
	// Calls go on ending after the other loops have stopped.
	d.StopLoops()
	reading, stopReading := context.WithCancel(context.WithoutCancel(ctx))
	var reader sync.WaitGroup
	reader.Go(func() { d.calls.run(reading) })
	err := d.Base.Stop(ctx)
	stopReading()
	reader.Wait()
	d.calls.collect()
	d.calls.file.close()
	return err
}

func (d *Driver) logSetup(ctx context.Context) {
	can := d.Capabilities()
	log := d.Log.With("reports_outcomes", can.ReportsOutcomes, "follows_weights", can.FollowsWeights)
	if d.balancer != nil {
		log.InfoContext(ctx, "nginx changes upstreams with no reload, through its Lua module")
	} else {
		log.InfoContext(ctx, "nginx changes upstreams by reloading", "cause", d.noBalancer)
	}
	if d.recorder == nil && !d.NoWeights {
		d.Log.InfoContext(ctx, "nginx reports no outcomes", "cause", d.noRecorder)
	}
}

// Drained implements [driver.Driver].
func (d *Driver) Drained(ctx context.Context, address string) <-chan struct{} {
	done := make(chan struct{})
	address, err := hostport.Canonical(address)
	drained := func() bool {
		// Both are asked, so that both have a recent count.
		counted := d.balancer == nil || d.balancer.counts.drained(ctx, address)
		return d.drains.drained(address) && counted
	}
	// An invalid address was never served.
	if err != nil || drained() {
		close(done)
		return done
	}
	go func() {
		for backoff.Sleep(ctx, drainPollInterval) == nil {
			if drained() {
				close(done)
				return
			}
		}
	}()
	return done
}

// OpenCalls implements [driver.CallCounter].
func (d *Driver) OpenCalls(address string) int {
	// An invalid address was never served, and has no removal.
	address, _ = hostport.Canonical(address)
	count := d.drains.openCalls(address)
	if d.balancer != nil {
		// An old worker's call may be in both counts.
		count = max(count, d.balancer.counts.openCalls(address))
	}
	return count
}

// Tick implements [filedriver.Hooks].
func (d *Driver) Tick(ctx context.Context) {
	if d.balancer != nil {
		// This forgets the removals that nobody watches.
		d.balancer.counts.refresh(ctx, false)
	}
	d.Mu.Lock()
	defer d.Mu.Unlock()
	if !d.nginx.NeedsRestart() {
		d.applyHealth(ctx)
	}
	d.updateDrains(ctx)
	d.Liveness.Set(d.Log, d.nginx.probe())
}
