// Package nginx drives nginx: one that the agent runs, or one that the system runs. Every change is a reload.
package nginx

import (
	"context"
	"log/slog"
	"path/filepath"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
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

// Driver implements [driver.Driver] and [driver.Adaptive].
type Driver struct {
	*filedriver.Base[*renderedService]
	drains *drains
	// recorder is nil unless weights are on.
	recorder *recorder

	// Mu guards the rest.
	nginx instance
	// names holds the services' names in lower case.
	names map[string]bool
	// uneven holds, by service id, the weights in the files that are not even.
	uneven    map[string]weights.Weights
	debouncer debouncer
}

// New checks the settings. It starts nothing.
func New(cfg filedriver.Config, log *slog.Logger) (d *Driver, err error) {
	d = &Driver{drains: newDrains(log), names: map[string]bool{}, uneven: map[string]weights.Weights{}}
	if d.Base, err = filedriver.New("nginx", cfg, d, log); err != nil {
		return nil, err
	}
	if cfg.Weights {
		d.recorder = newRecorder(filepath.Join(cfg.Dir, accessLogName), d.Tracker, log)
	}
	if cfg.AttachTo == "" {
		d.nginx, err = newManaged(cfg, log)
	} else {
		d.nginx, err = newAttached(cfg, log)
	}
	if err != nil {
		return nil, err
	}
	// A user's template may be invalid with uneven weights, and weights must never fail a request.
	d.Instance, d.RetryUnweighted = d.nginx, true
	return d, nil
}

// Start implements [driver.Driver].
func (d *Driver) Start(ctx context.Context, services []driver.Service) (map[string]error, error) {
	refused, err := d.Base.Start(ctx, services)
	if err == nil && d.recorder != nil {
		// The first read discards what the log holds, so it must come before any call that should count.
		d.recorder.collect()
		d.Go(d.recorder.run)
	}
	return refused, err
}

// Drained implements [driver.Driver].
func (d *Driver) Drained(ctx context.Context, address string) <-chan struct{} {
	return d.drains.watch(ctx, address)
}

// OpenCalls implements [driver.CallCounter].
func (d *Driver) OpenCalls(address string) int { return d.drains.openCalls(address) }

// Tick implements [filedriver.Hooks].
func (d *Driver) Tick(ctx context.Context) {
	d.Mu.Lock()
	defer d.Mu.Unlock()
	if !d.nginx.NeedsRestart() {
		d.applyWeights(ctx)
	}
	d.updateDrains()
	d.Liveness.Set(d.Log, d.nginx.probe())
}
