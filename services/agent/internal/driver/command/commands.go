package command

import (
	"context"
	"fmt"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/supervise"
)

// commands is a proxy known only by the user's two commands.
type commands struct{ cfg *baragon.Config }

func (c commands) Check(ctx context.Context) error {
	return supervise.Command{Argv: c.cfg.CheckCommand, Timeout: c.cfg.CommandTimeout}.Run(ctx)
}

// Reload lets the command finish even if ctx ends. One that fails may still have reached the proxy.
func (c commands) Reload(ctx context.Context) error {
	reload := supervise.Command{Argv: c.cfg.ReloadCommand, Timeout: c.cfg.CommandTimeout}
	if err := reload.Run(context.WithoutCancel(ctx)); err != nil {
		return fmt.Errorf("%w: %w", fileset.ErrUnsettled, err)
	}
	return nil
}
