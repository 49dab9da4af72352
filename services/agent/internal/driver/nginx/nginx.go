// Package nginx drives nginx: one that it runs itself, or one that the system runs.
package nginx

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// Config is the driver's settings.
type Config struct {
	// Binary is the nginx to run. Empty means the one that is installed.
	Binary string
	// Addr is the host:port where nginx takes traffic.
	Addr string
	// Dir is the driver's own folder.
	Dir string

	// Settings is for every rendering, and every look-up of a host name.
	Settings template.Settings
	// Weights turns on the reporting of outcomes and the following of weights.
	Weights bool

	// Baragon, if it has templates, puts them in place of the stock ones.
	Baragon *baragon.Config
	// PIDFile attaches to the nginx whose process id it holds, in place of
	// running one. Baragon then gives the folder and the commands, and Binary
	// and Addr are not used.
	PIDFile string

	// RepairInterval is how often the files are compared with what was written. Zero means 5 seconds.
	RepairInterval time.Duration
	// OnReload, if set, is told how each reload ended.
	OnReload func(error)
}

// server is the nginx that reads the files.
type server interface {
	fileset.Proxy
	// open prepares the server's folder, and finds an nginx that is already running.
	open() error
	// sharedFiles returns the files that tie the sites' files together.
	sharedFiles(sites []*site) fileset.Files
	// retiredWorkers returns the workers that only finish the calls that they have.
	retiredWorkers() ([]int, error)
	// needsStart reports whether nginx is down, and is the driver's to start.
	needsStart() bool
	// absence says why nginx does not run, or returns nil.
	absence() error
	// survivesBadFiles reports whether a reload that nginx refuses is noticed, and leaves it serving.
	survivesBadFiles() bool
	RotateLog() error
	stop(ctx context.Context) error
}

// Driver implements [driver.Driver].
type Driver struct {
	log            *slog.Logger
	renderer       renderer
	server         server
	folder         fileset.Config
	repairInterval time.Duration
	drains         *drains
	// exchange knows no service while recorder is nil, which it is without [Config.Weights].
	exchange *weights.Tracker
	recorder *recorder
	// stops ends the work in the background.
	stops []func()
	pulse process.Pulse

	// mu keeps upkeep and changes apart.
	mu    sync.Mutex
	files *fileset.Set
	// sites is what the files hold, by service id, and names holds the sites' names in lower case.
	sites map[string]*site
	names map[string]bool
	// splits holds the sites' splits that are not even.
	splits map[string]weights.Weights
	damper damper
	upkeep upkeep
}

var _ driver.Driver = (*Driver)(nil)

// New checks the settings. It starts nothing.
func New(cfg Config, log *slog.Logger) (*Driver, error) {
	if cfg.Dir == "" {
		return nil, errors.New("the nginx driver needs a folder of its own")
	}
	d := &Driver{
		log:            log,
		renderer:       newRenderer(cfg),
		folder:         fileset.Config{Dir: cfg.Dir, OnReload: cfg.OnReload},
		repairInterval: cmp.Or(cfg.RepairInterval, fileset.RepairInterval),
		drains:         newDrains(log),
		exchange:       weights.NewTracker(),
		splits:         map[string]weights.Weights{},
		sites:          map[string]*site{},
		names:          map[string]bool{},
	}
	if cfg.Weights {
		d.recorder = newRecorder(filepath.Join(cfg.Dir, accessLogName), d.exchange, log)
	}
	var err error
	if cfg.PIDFile == "" {
		d.server, err = newManaged(cfg, log)
	} else if d.server, err = newAttached(cfg, log); err == nil {
		d.folder.Root = cfg.Baragon.RootPath
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

// Start implements [driver.Driver].
func (d *Driver) Start(ctx context.Context, services []driver.Service) (refused map[string]error, err error) {
	if d.files, err = fileset.Open(d.folder, d.server, d.log); err != nil {
		return nil, err
	}
	if err := d.server.open(); err != nil {
		return nil, err
	}
	sites, refused := d.renderAll(ctx, services, d.renderer.lookUp(ctx, services), nil)
	err = d.files.Start(ctx, slices.Sorted(maps.Keys(sites)), func(ids []string) fileset.Edit {
		edit, chosen := fileset.Edit{}, make([]*site, len(ids))
		for i, id := range ids {
			edit[id], chosen[i] = sites[id].files, sites[id]
		}
		edit[fileset.Shared] = d.server.sharedFiles(chosen)
		return edit
	}, refused)
	if err != nil {
		stopCtx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = d.server.stop(stopCtx)
		return nil, err
	}
	maps.DeleteFunc(sites, func(id string, _ *site) bool { return refused[id] != nil })
	d.commit(sites)
	if d.recorder != nil {
		d.recorder.collect(ctx)
		d.stops = append(d.stops, process.Every(accessLogInterval, d.recorder.collect), d.recorder.file.close)
	}
	d.stops = append(d.stops, process.Every(min(upkeepInterval, d.repairInterval), d.keepUp))
	return refused, nil
}

// Drained implements [driver.Driver].
func (d *Driver) Drained(ctx context.Context, address string) <-chan struct{} {
	return d.drains.watch(ctx, address)
}

// Files implements [driver.Driver].
func (d *Driver) Files(serviceID string) map[string]string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.files.Files(serviceID)
}

// Stop implements [driver.Driver]. It leaves an attached nginx running.
func (d *Driver) Stop(ctx context.Context) error {
	for _, stop := range d.stops {
		stop()
	}
	return d.server.stop(ctx)
}

// Capabilities implements [driver.Driver].
func (d *Driver) Capabilities() driver.Capabilities {
	return driver.Capabilities{OutlivesAgent: d.renderer.attached, FollowsWeights: d.recorder != nil, Confirms: true}
}
