package nginx

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

// attached is an nginx that the system runs.
type attached struct {
	filedriver.Attached
	log     *slog.Logger
	pidFile string
}

func newAttached(cfg filedriver.Config, log *slog.Logger) (*attached, error) {
	return &attached{Attached: filedriver.Attached{Config: cfg.Baragon}, log: log, pidFile: cfg.AttachTo}, cfg.Baragon.RequireCommands()
}

// master reads the file each time, since the system may have restarted nginx.
func (a *attached) master() (int, error) {
	content, err := os.ReadFile(a.pidFile)
	if err != nil {
		return 0, fmt.Errorf("nginx does not seem to be running: %w", err)
	}
	pid, err := strconv.Atoi(strings.TrimSpace(string(content)))
	if err != nil || !strings.HasPrefix(process.Title(pid), "nginx: master process") {
		return 0, fmt.Errorf("%s does not hold the id of an nginx master process that the agent can see", a.pidFile)
	}
	return pid, nil
}

func (a *attached) Open(context.Context) error { return a.probe() }

func (a *attached) probe() error {
	_, err := a.master()
	return err
}

// Reload does not trust the command's exit status, which says only that a signal was sent.
func (a *attached) Reload(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	master, err := a.master()
	if err != nil {
		return err
	}
	earlier, err := awaitFreeSlots(ctx, master, maxChildren)
	if err != nil {
		return err
	}
	began := time.Now()
	if err := a.Attached.Reload(ctx); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), a.CommandTimeout)
	defer cancel()
	err = process.Await(ctx, func() (bool, error) {
		// The command may restart nginx, which leaves it without a master for a moment.
		master, err := a.master()
		if err != nil || slices.ContainsFunc(earlier, isActive) {
			return false, nil //nolint:nilerr // The timeout reports a master that does not return.
		}
		// nginx starts new workers only once it has loaded its files.
		workers, err := childrenThat(isWorker, master)
		return len(workers) > 0, err
	})
	if err != nil {
		return fmt.Errorf("%w: the reload command succeeded, but after %v nginx had not replaced its workers: see its error log",
			fileset.ErrReloadUncertain, a.CommandTimeout)
	}
	logReload(a.log, began)
	return nil
}

func (a *attached) oldWorkers() ([]int, error) {
	master, err := a.master()
	if err != nil {
		return nil, err
	}
	return childrenThat(isOld, master)
}

// sharedFiles returns none, because the user's nginx.conf includes the services' files.
func (*attached) sharedFiles(renderedServices) fileset.Files { return nil }

func (*attached) rejectsBadFiles() bool { return false }
