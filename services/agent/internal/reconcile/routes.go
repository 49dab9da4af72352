package reconcile

import (
	"maps"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// routeTable gives each route to one of the services that list it.
//
// A service with no upstreams holds no lock, so other services may list its routes, and they win. Two services with
// upstreams share a route only while the agent has received one change and not yet the other, so the later claim
// wins.
type routeTable struct {
	group   string
	claims  map[string]*claim // by service id
	byRoute map[driver.Route][]*claim
	count   uint64
}

type claim struct {
	state  *events.Desired
	routes []driver.Route
	number uint64
}

func newRouteTable(group string) *routeTable {
	return &routeTable{group: group, claims: map[string]*claim{}, byRoute: map[driver.Route][]*claim{}}
}

func (t *routeTable) empty() bool { return len(t.claims) == 0 }

func (t *routeTable) set(id string, state *events.Desired) { t.swap(id, t.claimFor(state)) }

func (t *routeTable) claimFor(state *events.Desired) *claim {
	if state == nil {
		return nil
	}
	t.count++
	c := &claim{state: state, number: t.count}
	for _, route := range state.Routes {
		if route.Group == t.group {
			c.routes = append(c.routes, driver.Route{Host: route.Domain, Path: route.Path})
		}
	}
	return c
}

// swap replaces a service's claim, and returns the old one. Either may be nil.
func (t *routeTable) swap(id string, c *claim) *claim {
	old := t.claims[id]
	for _, route := range old.listed() {
		t.byRoute[route] = slices.DeleteFunc(t.byRoute[route], func(c *claim) bool { return c == old })
		if len(t.byRoute[route]) == 0 {
			delete(t.byRoute, route)
		}
	}
	for _, route := range c.listed() {
		t.byRoute[route] = append(t.byRoute[route], c)
	}
	if c == nil {
		delete(t.claims, id)
	} else {
		t.claims[id] = c
	}
	return old
}

func (c *claim) listed() []driver.Route {
	if c == nil {
		return nil
	}
	return c.routes
}

// owner returns the id of the service that has the route, or "".
func (t *routeTable) owner(route driver.Route) string {
	var best *claim
	for _, c := range t.byRoute[route] {
		if best == nil || c.outranks(best) {
			best = c
		}
	}
	if best == nil {
		return ""
	}
	return best.state.Service.ID
}

func (c *claim) outranks(other *claim) bool {
	if serves := len(c.state.Upstreams) > 0; serves != (len(other.state.Upstreams) > 0) {
		return serves
	}
	return c.number > other.number
}

// stage applies the targets to the table, and returns the change for the driver. That includes every other service
// that gains or loses a route.
func (t *routeTable) stage(targets []events.Target) (change driver.Change, undo func()) {
	owners := map[driver.Route]string{} // before the change
	replaced := map[string]*claim{}
	for _, target := range targets {
		c := t.claimFor(target.State)
		for _, route := range slices.Concat(t.claims[target.ServiceID].listed(), c.listed()) {
			if _, noted := owners[route]; !noted {
				owners[route] = t.owner(route)
			}
		}
		replaced[target.ServiceID] = t.swap(target.ServiceID, c)
	}

	affected := slices.Collect(maps.Keys(replaced))
	for route, before := range owners {
		if now := t.owner(route); now != before {
			affected = append(affected, before, now)
		}
	}
	slices.Sort(affected)
	for _, id := range slices.Compact(affected) {
		if t.claims[id] != nil {
			change.Put = append(change.Put, t.service(id))
		} else if id != "" {
			change.Remove = append(change.Remove, id)
		}
	}
	return change, func() {
		for id, c := range replaced {
			t.swap(id, c)
		}
	}
}

func (t *routeTable) service(id string) driver.Service {
	c := t.claims[id]
	routes := slices.DeleteFunc(slices.Clone(c.routes), func(route driver.Route) bool { return t.owner(route) != id })
	return driver.Service{Definition: c.state.Service, Upstreams: lbr.InService(c.state.Upstreams), Routes: routes, LostRoutes: len(routes) < len(c.routes)}
}

func (t *routeTable) all() []driver.Service {
	services := make([]driver.Service, 0, len(t.claims))
	for _, id := range slices.Sorted(maps.Keys(t.claims)) {
		services = append(services, t.service(id))
	}
	return services
}
