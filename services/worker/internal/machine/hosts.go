package machine

import (
	"fmt"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// namesHost reports whether the request drains or undrains a host, and so does nothing else.
func (r *request) namesHost() bool { return r.Body.DrainHost != "" || r.Body.UndrainHost != "" }

func isOn(host string, upstream lbr.Upstream) bool {
	return hostport.OnHost(host, upstream.Address, upstream.ResolvedAddress)
}

// checkDrainHost refuses to take a service's last upstreams. Requests are checked in order, so two drains cannot do that between them.
func (m *Machine) checkDrainHost(r *request, d *draft) checkResult {
	var listed, taken, left int
	for _, upstream := range d.upstreams {
		on := isOn(r.Body.DrainHost, upstream)
		switch {
		case on && upstream.InService():
			listed, taken = listed+1, taken+1
		case on:
			listed++
		case upstream.InService():
			left++
		}
	}
	switch missing := m.fleet.lacking(need{events.FeatureUpstreamWeights, d.definition.groups()}); {
	case listed == 0:
		return checkResult{definition: d.definition}
	case len(missing) > 0:
		return missing.refusal()
	case taken > 0 && left == 0 && !r.Body.Force:
		return invalid(fmt.Sprintf("Invalid request due to its host: draining %s would leave service %s with no upstream in service. Add one elsewhere, or force it",
			r.Body.DrainHost, r.ServiceID))
	default:
		return checkResult{definition: d.definition, requiredGroups: d.definition.groups()}
	}
}

func (d *draft) setDrained(host string, drained bool) {
	var changed []lbr.Upstream
	for _, upstream := range d.upstreams {
		if upstream.Drained != drained && isOn(host, upstream) {
			upstream.Drained = drained
			changed = append(changed, upstream)
		}
	}
	d.add(changed, "")
}

// keepDrained returns the upstreams that a request adds. One that the draft has as drained stays so,
// since schedulers repeat additions, and know nothing of drains. A backup says itself which are.
func (d *draft) keepDrained(r *request) []lbr.Upstream {
	upstreams := append([]lbr.Upstream(nil), added(r.Body)...)
	for i, upstream := range upstreams {
		upstreams[i].Drained = upstream.Drained || (r.Routes == nil && d.upstreams[keyOf(upstream)].Drained)
	}
	return upstreams
}

// stillDrained warns of the upstreams that a request adds and that stay drained, since its sender expects them to get calls.
func (d *draft) stillDrained(r *request) []string {
	var addresses []string
	for _, upstream := range added(r.Body) {
		if upstream.InService() && d.upstreams[keyOf(upstream)].Drained {
			addresses = append(addresses, upstream.Address)
		}
	}
	if len(addresses) == 0 {
		return nil
	}
	return []string{shorten("these stay drained, and get no calls until `ballast undrain`: "+list(addresses), 500)}
}
