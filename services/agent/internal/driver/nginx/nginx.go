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
	"strings"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/pin"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/supervise"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/weights"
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

	// NoSnippets refuses services that carry raw nginx configuration.
	NoSnippets bool
	// Weights turns on the reporting of outcomes and the following of weights.
	Weights bool
	// Rack and AgentID are for templates to read.
	Rack    string
	AgentID string

	// Baragon, if it has templates, puts them in place of the stock ones.
	Baragon *baragon.Config
	// PIDFile attaches to the nginx whose process id it holds, in place of
	// running one. Baragon then gives the folder and the commands, and Binary
	// and Addr are not used.
	PIDFile string

	// Resolver looks up host names. Nil means the system's.
	Resolver template.Resolver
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
	exchange *weights.Exchange
	recorder *recorder
	// stops ends the work in the background.
	stops []func()
	pulse supervise.Pulse

	// mu keeps upkeep and changes apart.
	mu    sync.Mutex
	files *fileset.Set
	// sites is what the files hold, by service id, and names holds the sites' names in lower case.
	sites map[string]*site
	names map[string]bool
	// splits holds the sites' splits that are not even.
	splits map[string]weights.Split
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
		exchange:       weights.NewExchange(),
		splits:         map[string]weights.Split{},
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

func newRenderer(cfg Config) renderer {
	own := template.Settings{NoSnippets: cfg.NoSnippets, Rack: cfg.Rack, AgentID: cfg.AgentID, Resolver: cfg.Resolver}
	r := renderer{settings: cfg.Baragon.SettingsWith(own), attached: cfg.PIDFile != ""}
	if cfg.Baragon.HasTemplates() {
		r.custom = cfg.Baragon
	}
	return r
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
	// No one knows what the workers of an earlier agent's nginx were serving.
	inherited, err := d.server.retiredWorkers()
	if err != nil {
		d.log.Warn("cannot list nginx's old workers", "cause", err)
	}
	d.drains.inherit(inherited)
	if d.recorder != nil {
		d.recorder.collect(ctx)
		d.stops = append(d.stops, supervise.Every(accessLogInterval, d.recorder.collect), d.recorder.file.close)
	}
	d.stops = append(d.stops, supervise.Every(min(upkeepInterval, d.repairInterval), d.keepUp))
	return refused, nil
}

// Apply implements [driver.Driver].
func (d *Driver) Apply(ctx context.Context, change driver.Change) (driver.Warnings, error) {
	// A slow name server must not hold up weights, or a restart.
	answers := d.renderer.lookUp(ctx, change.Put)
	d.mu.Lock()
	defer d.mu.Unlock()

	// A file that was neither checked nor loaded could fail every later change.
	change.SkipCheck = change.SkipCheck && !change.SkipReload
	change.ForceReload = change.ForceReload || d.server.needsStart() && !change.SkipReload
	changed, err := d.apply(ctx, change, answers, d.splits)
	weighted := func(s driver.Service) bool { return d.splits[s.Definition.ID] != nil }
	if err != nil && ctx.Err() == nil && slices.ContainsFunc(change.Put, weighted) {
		// Weights must never be why a request fails.
		changed, err = d.apply(ctx, change, answers, nil)
	}
	if err != nil {
		return nil, err
	}

	warnings := driver.Warnings{}
	for id, s := range changed {
		if all := d.files.Warnings(cmp.Or(s, &site{}).warnings); len(all) > 0 {
			warnings[id] = all
		}
	}
	return warnings, nil
}

// apply makes a change, giving its services these splits. It returns their sites, where nil stands for a removed one.
func (d *Driver) apply(ctx context.Context, change driver.Change, answers pin.Answers, splits map[string]weights.Split) (map[string]*site, error) {
	changed, refused := d.renderAll(ctx, change.Put, answers, splits)
	for _, service := range change.Put {
		if err := refused[service.Definition.ID]; err != nil {
			return nil, err
		}
	}
	for _, id := range change.Remove {
		if changed[id] == nil && d.sites[id] != nil {
			changed[id] = nil
		}
	}
	return changed, d.load(ctx, changed, change)
}

// load puts sites into effect, and adds to them any that [Driver.standIn] had to alter.
func (d *Driver) load(ctx context.Context, changed map[string]*site, flags driver.Change) error {
	// A check costs as much as the reload, which would refuse bad files too.
	flags.SkipCheck = flags.SkipCheck || !flags.SkipReload && d.server.survivesBadFiles() && d.serversAlone(changed)
	for {
		err := d.files.Apply(ctx, d.editFor(changed), flags)
		if err == nil {
			d.commit(changed)
		}
		if err == nil || !d.standIn(changed, err) {
			return err
		}
	}
}

// serversAlone reports whether a change alters nothing but server lines of the stock templates.
func (d *Driver) serversAlone(changed map[string]*site) bool {
	for id, s := range changed {
		// A snippet can limit the servers, as a zone does, and nginx would give up on that reload with no clear word.
		if !s.definedAs(d.sites[id]) || s.service.Definition.Options[upstreamSnippetOption] != nil {
			return false
		}
	}
	return len(changed) > 0 && d.renderer.custom == nil && !d.files.Stale()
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

// renderAll returns, by service id, the sites of the services that can be rendered and the errors of the rest.
func (d *Driver) renderAll(ctx context.Context, services []driver.Service, answers pin.Answers, splits map[string]weights.Split) (sites map[string]*site, refused map[string]error) {
	sites, refused = map[string]*site{}, map[string]error{}
	newNames := map[string]bool{}
	for _, service := range services {
		id := service.Definition.ID
		name := nameFor(id, func(name string) bool { return d.names[name] || newNames[name] })
		if previous := d.sites[id]; previous != nil {
			name = previous.name
		}
		newNames[strings.ToLower(name)] = true
		if s, err := d.renderer.render(ctx, site{service: service, name: name, split: splits[id]}, d.sites[id], answers); err != nil {
			refused[id] = err
		} else {
			sites[id] = s
		}
	}
	return sites, refused
}

// editFor returns the files of the changed sites, where nil stands for a removed
// one. Only a change to what is included where costs a pass over all sites.
func (d *Driver) editFor(changed map[string]*site) fileset.Edit {
	edit, reindex := fileset.Edit{}, false
	for id, s := range changed {
		if edit[id] = nil; s != nil {
			edit[id] = s.files
		}
		reindex = reindex || !includedAlike(d.sites[id], s)
	}
	if reindex {
		edit[fileset.Shared] = d.server.sharedFiles(slices.Collect(maps.Values(d.sitesAfter(changed))))
	}
	return edit
}

func (d *Driver) sitesAfter(changed map[string]*site) map[string]*site {
	all := maps.Clone(d.sites)
	maps.Copy(all, changed)
	maps.DeleteFunc(all, func(_ string, s *site) bool { return s == nil })
	return all
}

func (d *Driver) commit(changed map[string]*site) {
	for id, s := range changed {
		previous := d.sites[id]
		d.drains.change(id, previous, s)
		if d.recorder != nil {
			d.recorder.change(id, previous, s)
		}
		if delete(d.splits, id); s != nil && s.split != nil {
			d.splits[id] = s.split
		}
		if s == nil {
			delete(d.sites, id)
			delete(d.names, strings.ToLower(previous.name))
		} else {
			d.sites[id], d.names[strings.ToLower(s.name)] = s, true
		}
	}
	d.settleDrains()
}

// settleDrains tells the drains which workers to watch, once nginx has loaded the files.
func (d *Driver) settleDrains() {
	if d.files.Stale() || !d.drains.unsettled() {
		return
	}
	retired, err := d.server.retiredWorkers()
	if err != nil {
		d.log.Warn("cannot list nginx's old workers, so drains go on waiting", "cause", err)
		return
	}
	d.drains.settle(retired)
}
