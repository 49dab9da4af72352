package nginx

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

const (
	// maxChildren is the size of the master's table of processes.
	maxChildren  = 1024
	slotsTimeout = 10 * time.Second
)

// isOld reports whether a worker has stopped accepting connections, which its process title shows.
func isOld(pid int) bool {
	return strings.HasPrefix(process.Title(pid), "nginx: worker process is shutting down")
}

// isActive reports whether a child of nginx is alive and not old.
func isActive(pid int) bool { return process.Title(pid) != "" && !isOld(pid) }

func childrenThat(is func(pid int) bool, master int) ([]int, error) {
	children, err := process.Children(master)
	return slices.DeleteFunc(children, func(pid int) bool { return !is(pid) }), err
}

// isWorker reports whether a child is an active worker, and not a cache process.
func isWorker(pid int) bool {
	return isActive(pid) && !strings.HasPrefix(process.Title(pid), "nginx: cache")
}

// awaitFreeSlots waits until the master can start a new set of children, and returns the set that a reload will
// replace. With no free slots, nginx would stop the active workers without starting new ones.
func awaitFreeSlots(ctx context.Context, master, limit int) (active []int, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, slotsTimeout,
		fmt.Errorf("nginx can have %d processes, and too many are old workers with calls still open", limit))
	defer cancel()
	err = process.Await(ctx, func() (bool, error) {
		children, err := process.Children(master)
		active = slices.DeleteFunc(slices.Clone(children), func(pid int) bool { return !isActive(pid) })
		return len(children)+len(active) <= limit || len(children) == len(active), err
	})
	return active, err
}

// logReload writes the line by which operators count reloads.
func logReload(log *slog.Logger, began time.Time) {
	log.Info("reloaded nginx", "took", time.Since(began).Round(time.Millisecond).String())
}
