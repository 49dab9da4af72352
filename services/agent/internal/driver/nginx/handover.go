package nginx

import (
	"context"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

// inheritedAddress lists the nodes that had calls when the driver started. Their addresses are not known.
const inheritedAddress = ""

// Settle implements [filedriver.Hooks].
func (d *Driver) Settle(ctx context.Context) bool {
	d.updateDrains(ctx)
	return d.balancer == nil || len(d.balancer.unsent) == 0
}

// inherit counts each node with open calls as removed, until a service turns out to have it.
func (d *countedDrains) inherit(ctx context.Context) error {
	open, err := d.read(ctx)
	d.mu.Lock()
	defer d.mu.Unlock()
	for node, count := range open {
		d.removed[node] = &countedRemoval{sentAt: time.Now(), open: count, inherited: true}
		d.byAddress[inheritedAddress] = append(d.byAddress[inheritedAddress], node)
	}
	return err
}

// awaitStopping waits until the nginx of a stopping agent has closed its sockets, whose names the next one needs.
func (m *managed) awaitStopping(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, slotsTimeout)
	defer cancel()
	// If it hangs, the start reports the port in use.
	_ = process.Await(ctx, func() (bool, error) {
		return !slices.ContainsFunc(m.Stopping(), func(master int) bool {
			active, _ := childrenThat(isActive, master)
			return len(active) > 0
		}), nil
	})
}

// oldWorkers includes those of an earlier agent's nginx that is stopping.
func (m *managed) oldWorkers() (old []int, err error) {
	masters := m.Stopping()
	if m.Process != nil {
		masters = append(masters, m.Process.PID())
	}
	for _, master := range masters {
		workers, err := childrenThat(isOld, master)
		if err != nil {
			return nil, err
		}
		old = append(old, workers...)
	}
	return old, nil
}
