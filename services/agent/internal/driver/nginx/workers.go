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
	roomPatience = 10 * time.Second
)

// isRetired reports whether a worker has stopped taking connections, which it says in its title.
func isRetired(pid int) bool {
	return strings.HasPrefix(process.Title(pid), "nginx: worker process is shutting down")
}

// isActive reports whether a child of nginx is alive and has not retired.
func isActive(pid int) bool { return process.Title(pid) != "" && !isRetired(pid) }

func childrenThat(is func(pid int) bool, master int) ([]int, error) {
	children, err := process.Children(master)
	return slices.DeleteFunc(children, func(pid int) bool { return !is(pid) }), err
}

// isWorker tells an active worker from the processes that look after a cache.
func isWorker(pid int) bool {
	return isActive(pid) && !strings.HasPrefix(process.Title(pid), "nginx: cache")
}

// awaitRoom returns the children that a reload will replace, once there is room for as many more.
// With none, nginx would start no workers and retire the old ones all the same.
func awaitRoom(ctx context.Context, master, room int) (active []int, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, roomPatience,
		fmt.Errorf("nginx can have %d processes, and too many are old workers with calls still open", room))
	defer cancel()
	err = process.Await(ctx, func() (bool, error) {
		children, err := process.Children(master)
		active = slices.DeleteFunc(slices.Clone(children), func(pid int) bool { return !isActive(pid) })
		return len(children)+len(active) <= room || len(children) == len(active), err
	})
	return active, err
}

// logReload writes the line by which operators count reloads.
func logReload(log *slog.Logger, began time.Time) {
	log.Info("reloaded nginx", "took", time.Since(began).Round(time.Millisecond).String())
}
