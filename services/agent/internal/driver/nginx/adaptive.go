package nginx

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// applyHealth gives nginx the health factors that it should have now, and has it shun unreachable hosts.
func (d *Driver) applyHealth(ctx context.Context) {
	direct, reloaded := map[*renderedService]weights.Weights{}, map[string]weights.Weights{}
	for id, factors := range d.Tracker.Uneven() {
		switch s := d.Services[id]; {
		case s.usesLua:
			direct[s] = factors
		case d.Weights && !s.keepEven:
			reloaded[id] = factors
		}
	}
	if d.balancer != nil {
		d.balancer.setHealth(ctx, direct)
	}
	d.reloadForHealth(ctx, reloaded)
}

// reloadForHealth loads what has changed enough to justify a reload.
func (d *Driver) reloadForHealth(ctx context.Context, wanted map[string]weights.Weights) {
	began := time.Now()
	drafts := renderedServices{}
	draft := func(id string) *renderedService {
		if previous := d.Services[id]; drafts[id] == nil {
			drafts[id] = &renderedService{Service: d.Draft(previous.Spec), name: previous.name, unreachable: previous.unreachable}
		}
		return drafts[id]
	}
	for id, due := range d.debouncer.due(began, d.uneven, wanted) {
		draft(id).Weights = due
	}
	// A reload would also load the changes that were asked to wait for one.
	if d.recorder != nil && !d.debouncer.paused(began) && !d.Set.Stale() {
		for id, endpoints := range d.recorder.unreachableEndpoints() {
			if s := d.Services[id]; !maps.Equal(s.shunnable(endpoints), s.unreachable) {
				draft(id).unreachable = endpoints
			}
		}
	}

	changed := renderedServices{}
	for id, s := range drafts {
		previous := d.Services[id]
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
