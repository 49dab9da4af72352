package haproxy

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// weightsInterval is how soon expired weights are noticed, and failed ones are tried again.
const weightsInterval = 250 * time.Millisecond

var _ driver.Adaptive = (*Driver)(nil)

// Outcomes implements [driver.Adaptive]. There are none without [Config.Weights], or from an attached HAProxy.
func (d *Driver) Outcomes() map[string]events.Outcomes { return d.exchange.Outcomes() }

// Follow implements [driver.Adaptive]. It does nothing without [Config.Weights].
func (d *Driver) Follow(serviceID string, published events.Weights, age time.Duration) {
	if d.cfg.Weights {
		d.exchange.Follow(serviceID, published, age)
		nudge(d.newWeights)
	}
}

// followWeights keeps the sites' splits the same as the exchange's until ctx ends.
func (d *Driver) followWeights(ctx context.Context) {
	var previous map[string]weights.Weights
	// failed holds the services whose weights in the worker are not known.
	failed := map[string]bool{}
	for ; ctx.Err() == nil; rest(ctx, weightsInterval, d.newWeights) {
		wanted := d.exchange.Uneven()
		due := map[string]weights.Weights{}
		for id := range previous {
			due[id] = nil
		}
		for id := range failed {
			due[id] = nil
		}
		maps.Copy(due, wanted)
		for id, split := range due {
			err := d.reweigh(ctx, id, split, failed[id])
			if err != nil && !failed[id] && ctx.Err() == nil {
				d.log.WarnContext(ctx, "cannot change a service's weights", "service", id, "cause", err)
			}
			if failed[id] = true; err == nil {
				delete(failed, id)
			}
		}
		previous = wanted
	}
}

// reweigh gives a service a split, in the files and in the worker. It never reloads.
func (d *Driver) reweigh(ctx context.Context, id string, split weights.Weights, force bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	previous := d.sites[id]
	if previous == nil || !force && maps.Equal(previous.split, split) {
		return nil
	}
	s, err := d.renderer.reweigh(ctx, previous, split)
	if err != nil {
		return err
	}
	// This is also why no check is needed: the layout takes only a weight that HAProxy takes.
	if !previous.layout.alike(s.layout) {
		return errors.New("its template uses weights for more than the number after a server's `weight`")
	}
	err = d.files.ApplyDirectly(ctx, d.editFor(sites{id: s}), true, func() error {
		return d.workers.setWeights(ctx, transitions(previous.layout, s.layout))
	})
	if err == nil {
		d.keep(id, s)
	}
	return err
}
