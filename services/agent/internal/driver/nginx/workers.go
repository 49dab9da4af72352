package nginx

import (
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/driver/supervise"
)

// isRetired reports whether a worker has stopped taking connections, which it says in its title.
func isRetired(pid int) bool {
	return strings.HasPrefix(supervise.Title(pid), "nginx: worker process is shutting down")
}

// isActive reports whether a child of nginx is alive and has not retired.
func isActive(pid int) bool { return supervise.Title(pid) != "" && !isRetired(pid) }

func childrenThat(is func(pid int) bool, master int) ([]int, error) {
	children, err := supervise.Children(master)
	return slices.DeleteFunc(children, func(pid int) bool { return !is(pid) }), err
}

// replaced reports whether new workers have taken over from all the earlier ones.
// nginx starts them only once it has loaded its files, and for a moment both take connections.
func replaced(master int, earlier []int) (bool, error) {
	if slices.ContainsFunc(earlier, isActive) {
		return false, nil
	}
	active, err := childrenThat(isActive, master)
	return len(active) > 0, err
}

// logReload writes the line by which operators count reloads.
func logReload(log *slog.Logger, began time.Time) {
	log.Info("reloaded nginx", "took", time.Since(began).Round(time.Millisecond).String())
}
