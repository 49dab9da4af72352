package haproxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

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

func newAttached(cfg filedriver.Config, master master, log *slog.Logger) (*attached, error) {
	const refusal = "%s cannot be used with BALLAST_PROXY_SOCKET: an attached HAProxy has your own frontend, so set it up there"
	switch {
	case cfg.TLSAddr != "":
		return nil, fmt.Errorf(refusal, "BALLAST_PROXY_TLS_ADDR")
	case cfg.AccessLog != nil:
		return nil, fmt.Errorf(refusal, "BALLAST_ACCESS_LOG")
	}
	return &attached{Attached: filedriver.Attached{Config: cfg.Baragon}, log: log, master: master}, cfg.Baragon.RequireCommands()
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
