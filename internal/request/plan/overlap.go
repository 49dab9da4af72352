package plan

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/location"
)

const mostOverlaps = 20

// Overlap is calls that the routes of two services match.
type Overlap struct {
	// Calls is their group, their host and the start of their path. A * after a path stands for more of its last segment.
	Calls events.Route `json:"calls"`
	// From is the service that gets them now, and To the one that would. They are equal if the calls would stay with another service.
	From string `json:"from"`
	To   string `json:"to"`
}

// Overlaps returns some of the calls that a change would move between its services and the others, and some that
// would stay with the others because of a wildcard. A state may be nil. Regular expressions are left out.
func Overlaps(before, after, others []*events.Desired) (found []Overlap) {
	was, will := tableOf(before), tableOf(after)
	changed := changedRoutes(was, will)
	if len(changed) == 0 {
		return nil
	}
	rest := tableOf(others)
	rivals := slices.SortedFunc(maps.Keys(rest), compareRoutes)
	for _, route := range changed {
		for _, calls := range sharedCalls(route, rivals, was[route].whole != will[route].whole) {
			if overlap, ok := overlapAt(calls, route, was, will, rest); ok && !slices.Contains(found, overlap) {
				found = append(found, overlap)
			}
			if len(found) == mostOverlaps {
				return found
			}
		}
	}
	return found
}

// overlapAt says who gets some of a changed route's calls, and whether that is worth telling.
func overlapAt(calls, route events.Route, was, will, rest table) (_ Overlap, tell bool) {
	from, fromRest := winner(calls, was, rest)
	to, toRest := winner(calls, will, rest)
	rival := from.route
	if toRest {
		rival = to.route
	}
	// Each pair of routes is told once, for all the calls that they share.
	all, _ := intersect(route, rival)
	if from.service == "" || to.service == "" || all.Domain != calls.Domain || all.Path != calls.Path && all.Path+"*" != calls.Path {
		return Overlap{}, false
	}
	byWildcard := rival.Domain != route.Domain && (hostport.IsWildcard(route.Domain) || hostport.IsWildcard(rival.Domain))
	return Overlap{calls, from.service, to.service}, fromRest != toRest || toRest && byWildcard && will[route].matches(calls.Path)
}

// claim is a service's route, and how its path is matched. The zero claim matches nothing.
type claim struct {
	route   events.Route
	service string
	// locked is set if the service has upstreams. One without them keeps its routes only until another wants them.
	locked       bool
	whole, exact bool
}

func (c claim) matches(path string) bool {
	rest, ok := strings.CutPrefix(path, c.route.Path)
	switch {
	case !ok || c.service == "":
		return false
	case c.exact:
		return rest == ""
	default:
		return !c.whole || rest == "" || rest[0] == '/' || strings.HasSuffix(c.route.Path, "/")
	}
}

type table map[events.Route]claim

func tableOf(states []*events.Desired) table {
	t := table{}
	for _, state := range states {
		if state == nil {
			continue
		}
		modifier := location.ModifierOf(state.Service.Options)
		options, _ := state.Service.Options.Ballast() // What is invalid has no effect.
		for _, route := range state.Routes {
			if modifier.IsLiteral() && !t[route].locked {
				t[route] = claim{route, state.Service.ID, len(state.Upstreams) > 0, options.WholeSegments, !modifier.IsPrefix()}
			}
		}
	}
	return t
}

func changedRoutes(was, will table) []events.Route {
	both := maps.Clone(was)
	maps.Copy(both, will)
	maps.DeleteFunc(both, func(route events.Route, _ claim) bool { return was[route] == will[route] })
	return slices.SortedFunc(maps.Keys(both), compareRoutes)
}

func compareRoutes(a, b events.Route) int {
	return cmp.Or(cmp.Compare(a.Group, b.Group), cmp.Compare(a.Domain, b.Domain), cmp.Compare(a.Path, b.Path))
}

// intersect returns the calls that two routes may both match: the narrower host, with the longer path.
func intersect(route, rival events.Route) (calls events.Route, meet bool) {
	covers := func(domain, other string) bool { return domain == "" || hostport.Covers(domain, other) }
	calls = route
	if covers(route.Domain, rival.Domain) {
		calls.Domain = rival.Domain
	}
	if strings.HasPrefix(rival.Path, route.Path) {
		calls.Path = rival.Path
	}
	return calls, rival.Group == route.Group && covers(rival.Domain, calls.Domain) && strings.HasPrefix(calls.Path, rival.Path)
}

// sharedCalls returns the calls that a route may share with each rival and, if asked, those that go on in its last segment.
func sharedCalls(route events.Route, rivals []events.Route, partSegments bool) (shared []events.Route) {
	for _, rival := range rivals {
		if calls, meet := intersect(route, rival); meet {
			shared = append(shared, calls)
		}
	}
	if len(shared) > 0 && partSegments {
		route.Path += "*"
		shared = append(shared, route)
	}
	return shared
}

// winner returns the claim that gets a call, as drivers choose it, and whether that is one of the rest.
func winner(call events.Route, own, rest table) (_ claim, ofRest bool) {
	for host := call.Domain; ; host = widerHost(host) {
		for end := len(call.Path); end > 0; end-- {
			route := events.Route{Group: call.Group, Domain: host, Path: call.Path[:end]}
			best, other := own[route], rest[route]
			if ofRest = best.service == "" || other.locked; ofRest {
				best = other
			}
			if best.matches(call.Path) {
				return best, ofRest
			}
		}
		if host == "" {
			return claim{}, false
		}
	}
}

// widerHost returns the longest wildcard that covers more than a host does, or "" if there is none.
func widerHost(host string) string {
	if _, parent, ok := strings.Cut(strings.TrimPrefix(host, "*."), "."); ok {
		return "*." + parent
	}
	return ""
}
