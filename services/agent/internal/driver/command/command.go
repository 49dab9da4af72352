// Package command drives any proxy that reads files, as Baragon's agent does:
// with the user's templates, a check command and a reload command.
package command

import (
	"context"
	"log/slog"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// Driver implements [driver.Driver].
type Driver struct {
	*filedriver.Base[*filedriver.Service]
}

// New checks the settings. It starts nothing.
func New(cfg filedriver.Config, log *slog.Logger) (d *Driver, err error) {
	d = &Driver{}
	if d.Base, err = filedriver.New("command", cfg, d, log); err != nil {
		return nil, err
	}
	if err := cfg.Baragon.RequireCommands(); err != nil {
		return nil, err
	}
	d.Instance = filedriver.Attached{Config: cfg.Baragon}
	return d, nil
}

// Capabilities implements [driver.Driver]. The driver sees only the exit status of its commands.
func (*Driver) Capabilities() driver.Capabilities {
	return driver.Capabilities{OutlivesAgent: true, UserTemplates: true}
}

// Renderer implements [filedriver.Hooks]. It looks nothing up: host names go into the files as they are.
func (d *Driver) Renderer(context.Context, []driver.Service) filedriver.RenderFunc[*filedriver.Service] {
	return func(ctx context.Context, s filedriver.Service) (_ *filedriver.Service, err error) {
		s.Rendering, err = d.Baragon.Renew(ctx, d.Settings, s.Spec, nil, s.Rendering)
		s.Files = s.Rendering.Files()
		return &s, err
	}
}

// Drained returns a closed channel. The driver cannot see the proxy's calls, and Apply warns of that.
func (*Driver) Drained(context.Context, string) <-chan struct{} {
	done := make(chan struct{})
	close(done)
	return done
}
