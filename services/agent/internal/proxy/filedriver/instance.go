package filedriver

import (
	"context"
	"fmt"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

// Instance is the running proxy. It is managed if the driver runs it, and attached if the system does.
type Instance interface {
	fileset.Proxy
	// Open finds a proxy that is already running. The first Reload starts a managed one if there is none.
	Open(ctx context.Context) error
	// Keep takes the place of the first Reload, for a proxy that runs the right files already.
	Keep()
	// NeedsRestart reports whether the proxy is down or unusable, and a Reload can restore it.
	NeedsRestart() bool
	// RotateLog keeps the proxy's error log small.
	RotateLog() error
	// Stop lets open calls finish until ctx ends.
	Stop(ctx context.Context) error
}

// Attached is an [Instance] that the user's commands check and reload. The system starts and stops it.
type Attached struct{ *baragon.Config }

// Check runs the check command.
func (a Attached) Check(ctx context.Context) error {
	return process.Command{Argv: a.CheckCommand, Timeout: a.CommandTimeout}.Run(ctx)
}

// Reload lets the command finish even if ctx ends. A command that fails may still have reloaded the proxy.
func (a Attached) Reload(ctx context.Context) error {
	reload := process.Command{Argv: a.ReloadCommand, Timeout: a.CommandTimeout}
	if err := reload.Run(context.WithoutCancel(ctx)); err != nil {
		return fmt.Errorf("%w: %w", fileset.ErrReloadUncertain, err)
	}
	return nil
}

// Open does nothing.
func (Attached) Open(context.Context) error { return nil }

// Keep does nothing.
func (Attached) Keep() {}

// NeedsRestart is always false.
func (Attached) NeedsRestart() bool { return false }

// RotateLog does nothing.
func (Attached) RotateLog() error { return nil }

// Stop leaves the proxy running.
func (Attached) Stop(context.Context) error { return nil }
