package machine

import (
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// routesOf returns a definition's routes, and those of its domains that no group
// serves. Every group must be known, or in the current definition. It stops once there are too many routes.
func (f fleet) routesOf(service lbr.Service, current *definition) (routes []events.Route, unserved []string) {
	paths := append([]string{service.BasePath}, service.AdditionalPaths...)
	served, seen := set[string]{}, set[events.Route]{}
	for _, name := range service.Groups {
		for _, host := range hostsIn(f.representative(name, current), service.Domains, served) {
			for _, path := range paths {
				if route := (events.Route{Group: name, Domain: host, Path: path}); !seen.has(route) {
					seen.add(route)
					routes = append(routes, route)
				}
				if len(routes) > limit.Routes {
					return routes, nil
				}
			}
		}
	}
	return routes, slices.DeleteFunc(slices.Clone(service.Domains), served.has)
}

// representative returns the agent whose domains are the group's. If the group's agents have expired, the service's routes stand in.
func (f fleet) representative(name string, current *definition) (agent events.Presence) {
	if g := f[name]; g != nil {
		return record.Representative(g.agents)
	}
	for _, route := range current.routes {
		if route.Group == name {
			agent.Domains = append(agent.Domains, route.Domain)
		}
	}
	return agent
}

// hostsIn returns the hosts that a service has in the agent's group, and adds their domains to served.
// A group that lists a wildcard serves all that is under it. Listing some hosts under a wildcard is not enough to serve that.
func hostsIn(agent events.Presence, domains []string, served set[string]) []string {
	servesAny := len(agent.Domains) == 0 && agent.DefaultDomain == ""
	var hosts []string
	for _, domain := range domains {
		host := strings.ToLower(domain)
		covers := func(listed string) bool { return hostport.Covers(listed, host) }
		switch {
		case host == agent.DefaultDomain:
			hosts = append(hosts, "")
			// A wildcard beats a route on any host, and must not beat a service that names the host.
			if !agent.UserTemplates && slices.ContainsFunc(agent.Domains, func(listed string) bool { return listed != host && covers(listed) }) {
				hosts = append(hosts, host)
			}
		case servesAny || slices.ContainsFunc(agent.Domains, covers):
			hosts = append(hosts, host)
		default:
			continue
		}
		served.add(domain)
	}
	if len(hosts) == 0 {
		return []string{""}
	}
	return hosts
}

// locksOf returns the routes that a state owns. With no upstreams it owns none.
func locksOf(state *events.Desired) []events.Route {
	if len(upstreamsOf(state)) == 0 {
		return nil
	}
	return state.Routes
}

// routeTable holds the owner of each route.
//
// Locks are a copy of those in the store, which change only together with their owner's
// state. A reservation is only in memory. It lasts from when agents may serve the route for
// a service, or its request waits in a stage, until that service's next commit.
// So a crash of the worker can leak neither.
type routeTable struct {
	locked map[events.Route]*serviceQueue
	// reserved has several services for a route only after a restart, when agents may be serving any of them.
	reserved   map[events.Route][]*serviceQueue
	reservedBy map[*serviceQueue][]events.Route
}

func (t routeTable) reserve(q *serviceQueue, routes []events.Route) {
	for _, route := range routes {
		if t.locked[route] == nil && !slices.Contains(t.reserved[route], q) {
			t.reserved[route] = append(t.reserved[route], q)
			t.reservedBy[q] = append(t.reservedBy[q], route)
		}
	}
}

// commit updates the service's locks to a new state, and ends its reservations.
func (t routeTable) commit(q *serviceQueue, state *events.Desired) {
	for _, route := range t.reservedBy[q] {
		put(t.reserved, route, remove(t.reserved[route], q))
	}
	delete(t.reservedBy, q)
	for _, route := range locksOf(q.state) {
		if t.locked[route] == q {
			delete(t.locked, route)
		}
	}
	for _, route := range locksOf(state) {
		t.locked[route] = q
	}
}

// conflict is a route that another service has.
type conflict struct {
	route events.Route
	owner *serviceQueue
}

// conflicts lists the routes that the request cannot have. It also returns a service whose next commit
// decides whether another route is free: an owner with an earlier request, or a service with a reservation.
func (t routeTable) conflicts(r *request, routes []events.Route) (found []conflict, blocker *serviceQueue) {
	isOther := func(q *serviceQueue) bool { return !slices.Contains(r.queues, q) }
	for _, route := range routes {
		switch owner := t.locked[route]; {
		case owner == nil:
			if i := slices.IndexFunc(t.reserved[route], isOther); i >= 0 {
				blocker = t.reserved[route][i]
			}
		case !isOther(owner):
		case len(owner.pending.before(r)) > 0:
			blocker = owner
		default:
			found = append(found, conflict{route, owner})
		}
	}
	return found, blocker
}
