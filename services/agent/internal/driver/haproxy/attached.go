package haproxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/supervise"
)

// attached is an HAProxy that the system runs. The user's commands check and reload it.
type attached struct {
	log    *slog.Logger
	master master
	cfg    *baragon.Config
}

func newAttached(cfg *baragon.Config, master master, log *slog.Logger) (*attached, error) {
	if cfg == nil {
		return nil, errors.New("to attach to HAProxy, set BALLAST_BARAGON_CONFIG to a file that gives its templates, folder and commands")
	}
	return &attached{log: log, master: master, cfg: cfg}, cfg.CheckCanDrive()
}

func (a *attached) open(ctx context.Context, _ *outcomeLog) error {
	_, err := a.master.reach(ctx)
	return err
}

func (a *attached) Check(ctx context.Context) error { return a.run(ctx, a.cfg.CheckCommand) }

// Reload does not trust the command's exit status, which says only that a signal was sent.
func (a *attached) Reload(ctx context.Context) error {
	trigger := func() error { return a.run(context.WithoutCancel(ctx), a.cfg.ReloadCommand) }
	// The command may restart HAProxy, so a master that is away is waited for.
	err := a.master.reload(ctx, a.log, a.cfg.CommandTimeout, trigger, func() error { return nil })
	if errors.Is(err, errNotLoaded) {
		return fmt.Errorf("the reload command succeeded, but %w: see its log", err)
	}
	return err
}

func (a *attached) run(ctx context.Context, argv []string) error {
	return supervise.Command{Argv: argv, Timeout: a.cfg.CommandTimeout}.Run(ctx)
}

// The user's own files route the calls, and the system looks after the process.

func (*attached) sharedFiles([]*site) fileset.Files { return nil }
func (*attached) needsReload() bool                 { return false }
func (*attached) rotateLog() error                  { return nil }
func (*attached) stop(context.Context) error        { return nil }
