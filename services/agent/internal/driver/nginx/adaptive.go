package nginx

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

var _ driver.Adaptive = (*Driver)(nil)

// Outcomes implements [driver.Adaptive]. There are none without [Config.Weights].
func (d *Driver) Outcomes() map[string]events.Outcomes { return d.exchange.Outcomes() }

// Follow implements [driver.Adaptive]. It does nothing without [Config.Weights].
func (d *Driver) Follow(serviceID string, published events.Weights, age time.Duration) {
	d.exchange.Follow(serviceID, published, age)
}

// reweigh loads the weights that are worth a reload.
func (d *Driver) reweigh(ctx context.Context) {
	wanted := d.exchange.Uneven()
	maps.DeleteFunc(wanted, func(id string, _ weights.Weights) bool { return d.sites[id].keepEven })
	began := time.Now()
	changed := map[string]*site{}
	for id, split := range d.damper.due(began, d.splits, wanted) {
		s, err := d.renderer.reweigh(ctx, d.sites[id], split)
		switch {
		case err != nil:
			d.giveUpWeights(id, err)
		case maps.Equal(s.files, d.sites[id].files):
			// Its template does not read the weights.
			d.commit(map[string]*site{id: s})
		default:
			changed[id] = s
		}
	}
	if len(changed) == 0 {
		return
	}

	if err := d.load(ctx, changed, driver.Change{}); err == nil {
		d.log.Info("changed nginx's weights", "services", len(changed))
	} else if refusal, ok := errors.AsType[*driver.Error](err); ok && changed[refusal.ServiceID] != nil {
		d.giveUpWeights(refusal.ServiceID, err)
	} else if ctx.Err() == nil {
		d.log.Error("cannot change nginx's weights", "cause", err)
	}
	// A list that cannot be read only shortens the pause.
	oldWorkers, _ := d.server.retiredWorkers()
	d.damper.rest(began, time.Now(), len(oldWorkers))
}

// giveUpWeights keeps a service whose template cannot take weights from holding up those of others.
func (d *Driver) giveUpWeights(serviceID string, cause error) {
	d.log.Error("a service's weights stay even until it next changes", "service", serviceID, "cause", cause)
	s := *d.sites[serviceID]
	s.keepEven = true
	d.sites[serviceID] = &s
}
