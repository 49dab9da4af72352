package haproxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

// masterPatience allows for a master that is busy with someone else's reload.
const masterPatience = 5 * time.Second

// attached is an HAProxy that the system runs. The user's commands check and reload it.
type attached struct {
	baragon.Commands
	log    *slog.Logger
	master master
}

func newAttached(file *baragon.Config, master master, log *slog.Logger) (*attached, error) {
	commands, err := file.Commands()
	return &attached{Commands: commands, log: log, master: master}, err
}

func (a *attached) open(ctx context.Context, _ *outcomeLog) error {
	_, err := a.master.reach(ctx, masterPatience, neverGone)
	return err
}

// Reload does not trust the command's exit status, which says only that a signal was sent.
func (a *attached) Reload(ctx context.Context) error {
	before, err := a.master.reach(ctx, masterPatience, neverGone)
	if err != nil {
		return err
	}
	if err := a.Commands.Reload(ctx); err != nil {
		return err
	}
	err = a.master.awaitReload(ctx, a.log, before, a.Timeout(), neverGone)
	if errors.Is(err, errNotLoaded) {
		return fmt.Errorf("the reload command succeeded, but %w: see its log", err)
	}
	return err
}

// neverGone lets a wait go on while the master is away, since the system may be restarting it.
func neverGone() error { return nil }

// The user's own files route the calls, and the system looks after the process.

func (*attached) sharedFiles([]*site) fileset.Files { return nil }
func (*attached) needsReload() bool                 { return false }
func (*attached) RotateLog() error                  { return nil }
func (*attached) stop(context.Context) error        { return nil }
