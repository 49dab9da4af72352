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

// Capabilities implements [driver.Driver]. Weights cost no reload, so the shipped templates follow them by default.
func (d *Driver) Capabilities() driver.Capabilities {
	can := d.Base.Capabilities()
	if d.isShipped() && !d.NoWeights {
		can.ReportsOutcomes, can.FollowsWeights = true, true
	}
	return can
}

// isShipped reports whether all of HAProxy's configuration is the driver's own.
func (d *Driver) isShipped() bool { return d.AttachTo == "" && !d.Baragon.HasTemplates() }

// Follow implements [driver.Adaptive].
func (d *Driver) Follow(serviceID string, published events.Weights, age time.Duration) {
	d.Base.Follow(serviceID, published, age)
	notify(d.newWeights)
}

// steering is what lowers a service's weights. The zero value leaves them as its upstreams give them.
type steering struct {
	published   weights.Weights
	unreachable endpointSet
}

// wantedSteering returns the steering of each service that needs any.
func (d *Driver) wantedSteering() map[string]steering {
	wanted := map[string]steering{}
	if d.Capabilities().FollowsWeights {
		for id, published := range d.Tracker.Uneven() {
			wanted[id] = steering{published: published}
		}
	}
	for id, endpoints := range d.unreachable.byService(time.Now()) {
		wanted[id] = steering{wanted[id].published, endpoints}
	}
	return wanted
}

// followWeights keeps the services' weights up to date until ctx ends.
func (d *Driver) followWeights(ctx context.Context) {
	var previous map[string]steering
	// failed holds the services whose weights in the worker are not known.
	failed := map[string]bool{}
	for ; ctx.Err() == nil; sleep(ctx, weightsInterval, d.newWeights) {
		wanted := d.wantedSteering()
		due := map[string]steering{}
		for id := range previous {
			due[id] = steering{}
		}
		for id := range failed {
			due[id] = steering{}
		}
		maps.Copy(due, wanted)
		for id, next := range due {
			err := d.applyWeights(ctx, id, next, failed[id])
			if err != nil && !failed[id] && ctx.Err() == nil {
				d.Log.WarnContext(ctx, "cannot change a service's weights", "service", id, "cause", err)
			}
			if err == nil {
				delete(failed, id)
			} else {
				failed[id] = true
			}
		}
		previous = wanted
	}
}

// applyWeights sets a service's weights in the files and in the worker. It never reloads.
func (d *Driver) applyWeights(ctx context.Context, id string, next steering, force bool) error {
	d.Mu.Lock()
	defer d.Mu.Unlock()
	return d.steer(ctx, id, next, force)
}

// steer is applyWeights for a caller that holds Mu.
func (d *Driver) steer(ctx context.Context, id string, next steering, force bool) error {
	previous := d.Services[id]
	if previous == nil || !force && maps.Equal(previous.Weights, next.published) && maps.Equal(previous.unreachable, next.unreachable) {
		return nil
	}
	s, err := d.withWeights(ctx, previous, next)
	if err != nil {
		return err
	}
	// This makes a configuration check unnecessary: the layout accepts only weights that HAProxy accepts.
	if !previous.layout.equalButWeights(s.layout) {
		return errors.New("its template uses weights for more than the number after a server's `weight`")
	}
	err = d.Set.ApplyDirectly(ctx, d.serviceFiles(renderedServices{id: s}), true, func() error {
		return d.workers.setWeights(ctx, transitions(previous.layout, s.layout))
	})
	if err == nil {
		d.Services.Put(id, s)
		d.shards.put(id, s)
	}
	return err
}
