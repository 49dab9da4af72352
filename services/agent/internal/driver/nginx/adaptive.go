package nginx

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// applyWeights loads the weights that have changed enough to justify a reload.
func (d *Driver) applyWeights(ctx context.Context) {
	wanted := d.Tracker.Uneven()
	maps.DeleteFunc(wanted, func(id string, _ weights.Weights) bool { return d.Services[id].keepEven })
	began := time.Now()
	changed := renderedServices{}
	for id, due := range d.debouncer.due(began, d.uneven, wanted) {
		previous := d.Services[id]
		s := &renderedService{Service: d.Draft(previous.Spec), name: previous.name}
		s.Weights = due
		// With no DNS answers, host names keep their addresses, so no server is added or removed.
		switch err := d.render(ctx, s, nil); {
		case err != nil:
			d.disableWeights(id, err)
		case maps.Equal(s.Files, previous.Files):
			// Its template does not read the weights.
			d.Commit(ctx, renderedServices{id: s})
		default:
			changed[id] = s
		}
	}
	if len(changed) == 0 {
		return
	}

	if err := d.Update(ctx, changed, driver.Change{}); err == nil {
		d.Log.Info("changed nginx's weights", "services", len(changed))
	} else if refusal, ok := errors.AsType[*driver.Error](err); ok && changed[refusal.ServiceID] != nil {
		d.disableWeights(refusal.ServiceID, err)
	} else if ctx.Err() == nil {
		d.Log.Error("cannot change nginx's weights", "cause", err)
	}
	// If the workers cannot be listed, the pause is only shorter.
	old, _ := d.nginx.oldWorkers()
	d.debouncer.pause(began, time.Now(), len(old))
}

// disableWeights keeps a service whose template fails with weights from blocking the weights of other services.
func (d *Driver) disableWeights(serviceID string, cause error) {
	d.Log.Error("a service's weights stay even until it next changes", "service", serviceID, "cause", cause)
	s := *d.Services[serviceID]
	s.keepEven = true
	d.Services[serviceID] = &s
}
