package haproxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/supervise"
)

// masterPatience allows for a master that is busy with someone else's reload.
const masterPatience = 5 * time.Second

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
	_, err := a.master.reach(ctx, masterPatience, neverGone)
	return err
}

func (a *attached) Check(ctx context.Context) error { return a.run(ctx, a.cfg.CheckCommand) }

// Reload does not trust the command's exit status, which says only that a signal was sent.
func (a *attached) Reload(ctx context.Context) error {
	before, err := a.master.reach(ctx, masterPatience, neverGone)
	if err != nil {
		return err
	}
	trigger := func() error { return a.run(context.WithoutCancel(ctx), a.cfg.ReloadCommand) }
	err = a.master.reload(ctx, a.log, before, a.cfg.CommandTimeout, trigger, neverGone)
	if errors.Is(err, errNotLoaded) {
		return fmt.Errorf("the reload command succeeded, but %w: see its log", err)
	}
	return err
}

// neverGone lets a wait go on while the master is away, since the system may be restarting it.
func neverGone() error { return nil }

func (a *attached) run(ctx context.Context, argv []string) error {
	return supervise.Command{Argv: argv, Timeout: a.cfg.CommandTimeout}.Run(ctx)
}

// The user's own files route the calls, and the system looks after the process.

func (*attached) sharedFiles([]*site) fileset.Files { return nil }
func (*attached) needsReload() bool                 { return false }
func (*attached) RotateLog() error                  { return nil }
func (*attached) stop(context.Context) error        { return nil }
