package machine

import (
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// routesOf works out a definition's routes, and which of its domains no group
// serves. Every group must be known. It stops once there are too many routes.
func (f fleet) routesOf(service lbr.Service) (routes []events.Route, unserved []string) {
	paths := append([]string{service.BasePath}, service.AdditionalPaths...)
	served, seen := set[string]{}, set[events.Route]{}
	for _, name := range service.Groups {
		for _, host := range hostsIn(record.Spokesman(f[name].agents), service.Domains, served) {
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

// hostsIn returns the hosts that a service has in the agent's group, and adds
// the domains that they stand for to served.
func hostsIn(agent events.Presence, domains []string, served set[string]) []string {
	servesAny := len(agent.Domains) == 0 && agent.DefaultDomain == ""
	var hosts []string
	for _, domain := range domains {
		switch host := strings.ToLower(domain); {
		case host == agent.DefaultDomain:
			hosts = append(hosts, "")
		case servesAny || slices.Contains(agent.Domains, host):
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

// routeTable knows who has each route.
//
// Locks mirror the store, where they change only together with their owner's
// state. Reservations live in memory, from when agents may have seen a lane on a
// route to the lane's next commit. So neither can outlive its reason, however
// the worker stops.
type routeTable struct {
	locked map[events.Route]*lane
	// reserved has several lanes for a route only after a restart, when any of them may be on it.
	reserved   map[events.Route][]*lane
	reservedBy map[*lane][]events.Route
}

func newRouteTable() routeTable {
	return routeTable{map[events.Route]*lane{}, map[events.Route][]*lane{}, map[*lane][]events.Route{}}
}

func (t routeTable) reserve(l *lane, routes []events.Route) {
	for _, route := range routes {
		if t.locked[route] == nil && !slices.Contains(t.reserved[route], l) {
			t.reserved[route] = append(t.reserved[route], l)
			t.reservedBy[l] = append(t.reservedBy[l], route)
		}
	}
}

// commit moves the lane's locks to a new state, and ends its reservations.
func (t routeTable) commit(l *lane, state *events.Desired) {
	for _, route := range t.reservedBy[l] {
		put(t.reserved, route, remove(t.reserved[route], l))
	}
	delete(t.reservedBy, l)
	for _, route := range locksOf(l.state) {
		if t.locked[route] == l {
			delete(t.locked, route)
		}
	}
	for _, route := range locksOf(state) {
		t.locked[route] = l
	}
}

// conflict is a route that another service has.
type conflict struct {
	route events.Route
	owner *lane
}

// conflicts lists the routes that the request cannot have. It also returns a
// lane whose next commit will tell whether one more is free: an owner with a
// request ahead of this one, or a lane that has yet to win the route.
func (t routeTable) conflicts(r *request, routes []events.Route) (found []conflict, ahead *lane) {
	isOther := func(l *lane) bool { return !slices.Contains(r.lanes, l) }
	for _, route := range routes {
		switch owner := t.locked[route]; {
		case owner == nil:
			if i := slices.IndexFunc(t.reserved[route], isOther); i >= 0 {
				ahead = t.reserved[route][i]
			}
		case !isOther(owner):
		case len(owner.queue.before(r)) > 0:
			ahead = owner
		default:
			found = append(found, conflict{route, owner})
		}
	}
	return found, ahead
}
