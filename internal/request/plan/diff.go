package plan

import (
	"bytes"
	"cmp"
	"encoding/json"
	"maps"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Diff compares two states of a service, where nil means that it does not exist.
func Diff(serviceID string, before, after *events.Desired) (_ Change, differs bool) {
	change := Change{ServiceID: serviceID, Kind: Update}
	switch {
	case before == nil && after == nil:
		return change, false
	case before == nil:
		change.Kind, before = Create, &events.Desired{}
	case after == nil:
		change.Kind, after = Delete, &events.Desired{}
	}
	change.Definition = DiffDefinitions(before.Service, after.Service)

	route := func(route events.Route) events.Route { return route }
	change.AddedRoutes = missing(after.Routes, before.Routes, route)
	change.RemovedRoutes = missing(before.Routes, after.Routes, route)

	change.AddedUpstreams = missing(after.Upstreams, before.Upstreams, identity)
	change.RemovedUpstreams = missing(before.Upstreams, after.Upstreams, identity)
	change.ChangedUpstreams = missing(missing(after.Upstreams, before.Upstreams, withoutRequestID), change.AddedUpstreams, identity)

	differences := len(change.Definition) + len(change.AddedRoutes) + len(change.RemovedRoutes) +
		len(change.AddedUpstreams) + len(change.RemovedUpstreams) + len(change.ChangedUpstreams)
	return change, differences > 0
}

// Addresses returns the upstreams' distinct addresses, sorted.
func Addresses(upstreams []lbr.Upstream) []string {
	return lists.Union(lists.Map(upstreams, func(upstream lbr.Upstream) string { return upstream.Address }))
}

func identity(upstream lbr.Upstream) [2]string { return [2]string{upstream.Address, upstream.Group} }

// withoutRequestID leaves out the request that added an upstream, which every repeated add would change.
func withoutRequestID(upstream lbr.Upstream) lbr.Upstream {
	upstream.RequestID = ""
	return upstream
}

// missing returns the items whose key none of the others has.
func missing[Item any, Key comparable](items, others []Item, key func(Item) Key) (found []Item) {
	present := make(map[Key]bool, len(others))
	for _, other := range others {
		present[key(other)] = true
	}
	for _, item := range items {
		if !present[key(item)] {
			found = append(found, item)
		}
	}
	return found
}

// DiffDefinitions lists the fields in which two definitions of a service differ, by name.
func DiffDefinitions(before, after lbr.Service) (changes []FieldChange) {
	from, to := fieldsOf(before), fieldsOf(after)
	both := maps.Clone(from)
	maps.Copy(both, to)
	for field := range both {
		if !bytes.Equal(from[field], to[field]) {
			changes = append(changes, FieldChange{field, from[field], to[field]})
		}
	}
	slices.SortFunc(changes, func(a, b FieldChange) int { return cmp.Compare(a.Field, b.Field) })
	return changes
}

// fieldsOf uses the JSON form, so that it cannot miss a field. It leaves out those that are unset.
func fieldsOf(service lbr.Service) map[string]json.RawMessage {
	fields := membersOf(service)
	maps.DeleteFunc(fields, func(name string, value json.RawMessage) bool {
		return name == "serviceId" || name == "options" || slices.Contains([]string{`null`, `[]`, `""`, `false`}, string(value))
	})
	for name, value := range membersOf(service.Options) {
		fields["options."+name] = value
	}
	return fields
}

func membersOf[Object lbr.Service | lbr.Options](object Object) (members map[string]json.RawMessage) {
	_ = json.Unmarshal(plainjson.Encode(object, ""), &members) // It was encoded just now.
	return members
}
