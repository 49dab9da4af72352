// Package command drives any proxy that reads files, as Baragon's agent does:
// with the user's templates, a check command and a reload command.
package command

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

const unconfirmed = "the command driver knows only that its reload command succeeded: " +
	"it cannot confirm that the change is live, or that a removed upstream has finished its calls"

// Config is the driver's settings.
type Config struct {
	// Baragon gives the templates, their folder and the commands.
	Baragon *baragon.Config
	// Dir is the driver's own folder, where it notes which files it wrote.
	Dir string
	// Settings is for every rendering, and every look-up of a host name.
	Settings template.Settings

	// RepairInterval is how often the files are compared with what was written. Zero means 5 seconds.
	RepairInterval time.Duration
	// OnReload, if set, is told how each reload ended.
	OnReload func(error)
}

// Driver implements [driver.Driver].
type Driver struct {
	cfg        Config
	log        *slog.Logger
	commands   baragon.Commands
	stopRepair func()

	// mu keeps repairs and changes apart.
	mu    sync.Mutex
	files *fileset.Set
	// rendered is by service id.
	rendered map[string]baragon.Rendering
}

var _ driver.Driver = (*Driver)(nil)

// New checks the settings. It starts nothing.
func New(cfg Config, log *slog.Logger) (*Driver, error) {
	if cfg.Dir == "" {
		return nil, errors.New("the command driver needs a folder of its own")
	}
	commands, err := cfg.Baragon.Commands()
	if err != nil {
		return nil, err
	}
	return &Driver{cfg: cfg, log: log, commands: commands, stopRepair: func() {}, rendered: map[string]baragon.Rendering{}}, nil
}

// Start implements [driver.Driver].
func (d *Driver) Start(ctx context.Context, services []driver.Service) (refused map[string]error, err error) {
	folder := fileset.Config{Dir: d.cfg.Dir, Root: d.cfg.Baragon.RootPath, OnReload: d.cfg.OnReload}
	if d.files, err = fileset.Open(folder, d.commands, d.log); err != nil {
		return nil, err
	}
	refused = map[string]error{}
	for _, service := range services {
		if r, err := d.render(ctx, service); err != nil {
			refused[service.Definition.ID] = err
		} else {
			d.rendered[service.Definition.ID] = r
		}
	}
	err = d.files.Start(ctx, slices.Sorted(maps.Keys(d.rendered)), func(ids []string) fileset.Edit {
		edit := fileset.Edit{}
		for _, id := range ids {
			edit[id] = d.rendered[id].Files()
		}
		return edit
	}, refused)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(d.rendered, func(id string, _ baragon.Rendering) bool { return refused[id] != nil })
	d.stopRepair = process.Every(cmp.Or(d.cfg.RepairInterval, fileset.RepairInterval), d.repair)
	return refused, nil
}

// Apply implements [driver.Driver]. Every service that it is given gets a warning, since none is confirmed.
func (d *Driver) Apply(ctx context.Context, change driver.Change) (driver.Warnings, error) {
	d.mu.Lock()
	defer d.mu.Unlock()

	edit, rendered := fileset.Edit{}, map[string]baragon.Rendering{}
	for _, id := range change.Remove {
		edit[id] = nil
	}
	for _, service := range change.Put {
		r, err := d.render(ctx, service)
		if err != nil {
			return nil, err
		}
		edit[service.Definition.ID], rendered[service.Definition.ID] = r.Files(), r
	}
	if err := d.files.Apply(ctx, edit, change); err != nil {
		return nil, err
	}
	for _, id := range change.Remove {
		delete(d.rendered, id)
	}
	maps.Copy(d.rendered, rendered)

	warning := driver.Warning{Code: driver.WarnUnconfirmed, Text: unconfirmed}
	if d.files.Stale() {
		warning = driver.NotReloaded
	}
	warnings := driver.Warnings{}
	for id := range edit {
		warnings[id] = []driver.Warning{warning}
	}
	return warnings, nil
}

// Drained returns a closed channel. The driver cannot see the proxy's calls, as Apply's warning says.
func (*Driver) Drained(context.Context, string) <-chan struct{} {
	done := make(chan struct{})
	close(done)
	return done
}

// Files implements [driver.Driver].
func (d *Driver) Files(serviceID string) map[string]string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.files.Files(serviceID)
}

// Stop leaves the proxy and its files as they are.
func (d *Driver) Stop(context.Context) error {
	d.stopRepair()
	return nil
}

func (d *Driver) render(ctx context.Context, service driver.Service) (baragon.Rendering, error) {
	return d.cfg.Baragon.Renew(ctx, d.cfg.Settings, service, nil, d.rendered[service.Definition.ID])
}

func (d *Driver) repair(ctx context.Context) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.files.Repair(ctx); err != nil && ctx.Err() == nil {
		d.log.Error("cannot keep the proxy's files in order", "cause", err)
	}
}

// Capabilities implements [driver.Driver].
func (*Driver) Capabilities() driver.Capabilities { return driver.Capabilities{OutlivesAgent: true} }
