package haproxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

// masterTimeout allows for a master that is busy with someone else's reload.
const masterTimeout = 5 * time.Second

// attached is an HAProxy that the system runs.
type attached struct {
	filedriver.Attached
	log    *slog.Logger
	master master
}

func newAttached(file *baragon.Config, master master, log *slog.Logger) (*attached, error) {
	return &attached{Attached: filedriver.Attached{Config: file}, log: log, master: master}, file.RequireCommands()
}

func (a *attached) Open(ctx context.Context) error {
	_, err := a.master.awaitProcesses(ctx, masterTimeout, keepWaiting)
	return err
}

// Reload does not trust the command's exit status, which says only that a signal was sent.
func (a *attached) Reload(ctx context.Context) error {
	before, err := a.master.awaitProcesses(ctx, masterTimeout, keepWaiting)
	if err != nil {
		return err
	}
	if err := a.Attached.Reload(ctx); err != nil {
		return err
	}
	err = a.master.awaitReload(ctx, a.log, before, a.CommandTimeout, keepWaiting)
	if errors.Is(err, errNotLoaded) {
		return fmt.Errorf("the reload command succeeded, but %w: see its log", err)
	}
	return err
}

// keepWaiting never ends a wait for the master, because the system may be restarting it.
func keepWaiting() error { return nil }

// sharedFiles returns none, because the user's own files route the calls.
func (*attached) sharedFiles(renderedServices) fileset.Files { return nil }
