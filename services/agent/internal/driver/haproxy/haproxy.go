// Package haproxy drives HAProxy: one that it runs itself, or one that the system runs.
//
// The files always hold the whole state. A change to servers or weights alone is
// also made through the runtime API, and any other is loaded by a reload.
package haproxy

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
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// Config is the driver's settings.
type Config struct {
	// Binary is the HAProxy to run. Empty means the one that is installed.
	Binary string
	// Addr is the host:port where HAProxy takes traffic.
	Addr string
	// Dir is the driver's own folder.
	Dir string

	// Settings is for every rendering, and every look-up of a host name.
	Settings template.Settings

	// Baragon, if it has templates, puts them in place of the shipped ones.
	Baragon *baragon.Config
	// Socket attaches to the HAProxy whose master socket it is, in place of
	// running one. Baragon then gives the folder and the commands, and Binary
	// and Addr are not used.
	Socket string

	// Weights makes the driver tell how calls ended, and follow published weights.
	Weights bool

	// RepairInterval is how often the files are compared with what was written. Zero means 5 seconds.
	RepairInterval time.Duration
	// OnReload, if set, is told how each reload ended.
	OnReload func(error)
}

// host is the HAProxy that reads the files.
type host interface {
	fileset.Proxy
	// open finds an HAProxy that is already running. outcomes is nil if calls are not logged.
	open(ctx context.Context, outcomes *outcomeLog) error
	// sharedFiles returns the files that tie the sites' files together.
	sharedFiles(sites []*site) fileset.Files
	// needsReload reports whether HAProxy is down or out of reach, and is the driver's to bring back.
	needsReload() bool
	RotateLog() error
	stop(ctx context.Context) error
}

// Driver implements [driver.Driver] and [driver.Adaptive].
type Driver struct {
	cfg      Config
	log      *slog.Logger
	renderer renderer
	workers  *workers
	drains   *drains
	exchange *weights.Tracker
	// outcomes is nil if calls are not logged.
	outcomes *outcomeLog
	// newWeights wakes the loop that applies them.
	newWeights chan struct{}

	stopLoops context.CancelFunc
	loops     sync.WaitGroup
	pulse     process.Pulse

	// mu keeps upkeep, weights and changes apart.
	mu    sync.Mutex
	proxy loader
	files *fileset.Set
	// sites is what the files hold.
	sites sites
	// shelves holds the same sites by the file that they have in the driver's own folder.
	shelves shelves
	// diverged is set while the worker may have part of a change that failed.
	diverged bool
	// room is how many old workers a change may bring HAProxy to.
	room int
}

var _ driver.Driver = (*Driver)(nil)

// New checks the settings. It starts nothing.
func New(cfg Config, log *slog.Logger) (*Driver, error) {
	if cfg.Dir == "" {
		return nil, errors.New("the haproxy driver needs a folder of its own")
	}
	socket, err := filepath.Abs(cmp.Or(cfg.Socket, filepath.Join(cfg.Dir, socketFile)))
	if err != nil {
		return nil, err
	}
	workers := newWorkers(master{socket})
	d := &Driver{
		cfg:        cfg,
		log:        log,
		renderer:   newRenderer(cfg),
		workers:    workers,
		drains:     newDrains(workers.undrained, log),
		exchange:   weights.NewTracker(),
		newWeights: make(chan struct{}, 1),
		stopLoops:  func() {},
		proxy:      loader{workers: workers},
		sites:      sites{},
		shelves:    shelves{},
		room:       maxOldWorkers,
	}
	if cfg.Socket == "" {
		d.proxy.host, err = newManaged(cfg, workers.master, log)
	} else {
		d.proxy.host, err = newAttached(cfg.Baragon, workers.master, log)
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

// Start implements [driver.Driver].
func (d *Driver) Start(ctx context.Context, services []driver.Service) (refused map[string]error, err error) {
	if refused, err = d.load(ctx, services); err != nil {
		stopCtx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = d.Stop(stopCtx)
		return nil, err
	}
	d.drains.refresh(ctx)

	ctx, d.stopLoops = context.WithCancel(context.WithoutCancel(ctx))
	d.loops.Go(func() { d.drains.run(ctx) })
	d.loops.Go(func() { d.keepUp(ctx) })
	if d.cfg.Weights {
		d.loops.Go(func() { d.followWeights(ctx) })
	}
	if d.outcomes != nil {
		d.loops.Go(d.outcomes.receive)
		d.loops.Go(func() { d.outcomes.countRetries(ctx) })
	}
	return refused, nil
}

// load makes HAProxy serve as many of the services as it will take.
func (d *Driver) load(ctx context.Context, services []driver.Service) (refused map[string]error, err error) {
	if err := d.open(ctx); err != nil {
		return nil, err
	}
	rendered, refused := d.renderAll(ctx, services, d.renderer.lookUp(ctx, services))
	err = d.files.Start(ctx, slices.Sorted(maps.Keys(rendered)), func(ids []string) fileset.Edit {
		chosen := make(sites, len(ids))
		for _, id := range ids {
			chosen[id] = rendered[id]
		}
		return d.prepareReload(chosen)
	}, refused)
	if err != nil {
		return nil, err
	}
	for id, err := range refused {
		if refusal, ok := errors.AsType[*driver.Error](err); ok {
			refusal.ServiceID = id
		}
		delete(rendered, id)
	}
	d.commit(ctx, rendered)
	return refused, nil
}

func (d *Driver) open(ctx context.Context) (err error) {
	folder := fileset.Config{Dir: d.cfg.Dir, OnReload: d.cfg.OnReload}
	switch {
	case d.cfg.Socket != "":
		folder.Root = d.cfg.Baragon.RootPath
	case d.cfg.Weights:
		if d.outcomes, err = listenForOutcomes(d.workers.master, d.exchange); err != nil {
			return err
		}
	}
	if d.files, err = fileset.Open(folder, &d.proxy, d.log); err != nil {
		return err
	}
	return d.proxy.open(ctx, d.outcomes)
}

// Drained implements [driver.Driver].
func (d *Driver) Drained(ctx context.Context, address string) <-chan struct{} {
	return d.drains.watch(ctx, address)
}

// Files implements [driver.Driver]. In the driver's own folder a service shares
// its file with others, and only its own lines are returned.
func (d *Driver) Files(serviceID string) map[string]string {
	d.mu.Lock()
	defer d.mu.Unlock()
	files := d.files.Files(serviceID)
	if s := d.sites[serviceID]; s != nil && len(files) == 0 {
		files[d.files.Path(shelfOf(serviceID).file())] = s.text
	}
	return files
}

// Stop implements [driver.Driver]. It leaves an attached HAProxy running.
func (d *Driver) Stop(ctx context.Context) error {
	d.stopLoops()
	if d.outcomes != nil {
		d.outcomes.close()
	}
	d.loops.Wait()
	return d.proxy.stop(ctx)
}

// renderAll returns the sites of the services that can be rendered, and the errors of the rest.
func (d *Driver) renderAll(ctx context.Context, services []driver.Service, answers resolve.Answers) (rendered sites, refused map[string]error) {
	rendered, refused = sites{}, map[string]error{}
	for _, service := range services {
		id := service.Definition.ID
		if s, err := d.renderer.render(ctx, service, d.sites[id], answers); err != nil {
			refused[id] = err
		} else {
			rendered[id] = s
		}
	}
	return rendered, refused
}

// Capabilities implements [driver.Driver].
func (d *Driver) Capabilities() driver.Capabilities {
	return driver.Capabilities{OutlivesAgent: d.renderer.attached, FollowsWeights: d.cfg.Weights, Confirms: true}
}
