package machine

import (
	"cmp"
	"encoding/json"
	"maps"
	"reflect"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// draft is a service's state while a batch's requests are applied to it.
type draft struct {
	// definition is nil for a service that does not exist.
	definition *definition
	upstreams  map[upstreamKey]lbr.Upstream
	// upstreamBytes is at least the size of the upstreams in JSON.
	upstreamBytes int
}

type definition struct {
	service lbr.Service
	routes  []events.Route
}

// stored returns nil for a service that does not exist.
func (d *definition) stored() *lbr.Service {
	if d == nil {
		return nil
	}
	return &d.service
}

func (d *definition) groups() []string { return cmp.Or(d.stored(), &lbr.Service{}).Groups }

func (d *definition) equals(service lbr.Service) bool { return reflect.DeepEqual(d.stored(), &service) }

type upstreamKey struct{ address, group string }

func keyOf(upstream lbr.Upstream) upstreamKey { return upstreamKey{upstream.Address, upstream.Group} }

func newDraft(state *events.Desired) *draft {
	d := &draft{upstreams: make(map[upstreamKey]lbr.Upstream, len(upstreamsOf(state)))}
	if state != nil {
		d.definition = &definition{state.Service, state.Routes}
		d.add(state.Upstreams, "")
	}
	return d
}

// keeps reports whether the draft's definition stays, whatever definition the request has.
func (d *draft) keeps(body *lbr.Request) bool {
	return body.OnlyRemoves() || (body.UpstreamUpdateOnly && d.definition != nil)
}

// apply applies a request that has passed its checks, with the definition that they returned.
func (d *draft) apply(r *request, definition *definition) {
	d.definition = definition
	switch body := r.Body; {
	case body.Action == lbr.Reload:
	case definition == nil:
		d.clear()
	case r.namesHost():
		d.setDrained(body.DrainHost+body.UndrainHost, body.DrainHost != "")
	case len(body.ReplaceUpstreams) > 0:
		upstreams := d.keepDrained(r)
		d.clear()
		d.add(upstreams, "")
	default:
		upstreams := d.keepDrained(r)
		// A replacement that adds no upstreams is a rename: it keeps those of the replaced service.
		if r.replacesService() && len(body.AddUpstreams) == 0 && len(d.upstreams) == 0 {
			d.add(upstreamsOf(r.queues[1].state), "")
		}
		for _, upstream := range body.RemoveUpstreams {
			d.remove(upstream)
		}
		d.add(upstreams, body.ID)
	}
}

func (d *draft) add(upstreams []lbr.Upstream, requestID string) {
	for _, upstream := range upstreams {
		upstream.RequestID = cmp.Or(upstream.RequestID, requestID)
		d.remove(upstream)
		d.upstreams[keyOf(upstream)] = upstream
		d.upstreamBytes += sizeOf(upstream)
	}
}

func (d *draft) remove(upstream lbr.Upstream) {
	if old, ok := d.upstreams[keyOf(upstream)]; ok {
		delete(d.upstreams, keyOf(upstream))
		d.upstreamBytes -= sizeOf(old)
	}
}

func (d *draft) clear() {
	clear(d.upstreams)
	d.upstreamBytes = 0
}

func (d *draft) has(upstream lbr.Upstream) bool {
	_, ok := d.upstreams[keyOf(upstream)]
	return ok
}

// state lists the upstreams in a fixed order, so that equal sets render to equal files.
func (d *draft) state() *events.Desired {
	if d.definition == nil {
		return nil
	}
	upstreams := slices.AppendSeq(make([]lbr.Upstream, 0, len(d.upstreams)), maps.Values(d.upstreams))
	slices.SortFunc(upstreams, func(a, b lbr.Upstream) int {
		return cmp.Or(cmp.Compare(a.Address, b.Address), cmp.Compare(a.Group, b.Group))
	})
	return &events.Desired{
		ServiceState: lbr.ServiceState{Service: d.definition.service, Upstreams: upstreams},
		Routes:       d.definition.routes,
	}
}

// size is at least the size in JSON of a state that has a definition.
func (d *draft) size() int {
	return encodedSize(events.Desired{ServiceState: lbr.ServiceState{Service: d.definition.service}, Routes: d.definition.routes}) + d.upstreamBytes
}

func encodedSize[T any](value T) int {
	encoded, _ := json.Marshal(value) // What was decoded from JSON always encodes.
	return len(encoded)
}

func sizeOf(u lbr.Upstream) int {
	const keys = len(`{"upstream":"","requestId":"","rackId":"","group":"","resolvedUpstream":""},`)
	size := keys + len(u.Address) + len(u.ResolvedAddress) + escapedSize(u.RequestID) + escapedSize(u.RackID) + escapedSize(u.Group)
	if u.Weight != (lbr.Weight{}) {
		size += len(`,"weight":1000`)
	}
	if u.Drained {
		size += len(`,"drained":true`)
	}
	return size
}

// escapedSize bounds the size in JSON of text that has no control characters.
func escapedSize(text string) int {
	size := len(text)
	for i := range len(text) {
		switch text[i] {
		case '"', '\\', '<', '>', '&':
			size += len(`\u0000`) - 1
		}
	}
	return size
}
