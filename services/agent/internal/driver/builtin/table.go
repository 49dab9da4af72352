package builtin

import (
	"errors"
	"fmt"
	"sync"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
)

var errNoRoute = errors.New("no service has this route")

// table is what the proxy serves. Any number of calls read it while one apply at a time changes it.
type table struct {
	// mu guards routes, services and which nodes each balancer has. A call holds
	// it from finding its service until it has been counted on a node, so once an
	// apply has held it too, the nodes that it removed can get no call that is not
	// counted yet. Only apply writes, so it may read with no lock.
	mu       sync.RWMutex
	routes   routes
	services map[string]*service // by id

	policy health.Policy
	drains *drains
	active activeSet
}

// service is one version of a service. A change replaces it whole.
type service struct {
	id       string
	routes   []driver.Route
	timeouts options.Timeouts
	// These are from its options.ballast.
	h2c, stripPrefix, wholeSegments bool

	// nodes holds the nodes by name, which is how the balancer and health-stats know them.
	nodes    lists.Index[*node]
	ordered  []health.Node // their names and weights, in the service's order
	balancer *serviceBalancer
}

// node is where one version of a service sends the calls for one address.
type node struct {
	// name is the address as the service spells it.
	name, target string
	*member
}

// Key implements [lists.Keyed].
func (n *node) Key() string { return n.name }

func newTable(policy health.Policy) *table {
	return &table{
		routes: routes{}, services: map[string]*service{},
		policy: policy, drains: newDrains(), active: activeSet{byID: map[string]*serviceBalancer{}},
	}
}

// acquire chooses the next node for a call, and counts the call on it. The
// caller must release the node, and end the pick even after an error.
func (t *table) acquire(host, path string, p *pick) (route, *node, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	route := t.routes.match(host, path)
	if route.service == nil {
		return route, nil, errNoRoute
	}
	node, err := p.next(route.service)
	t.active.add(route.service.balancer)
	if err != nil {
		return route, nil, err
	}
	node.calls.Add(1)
	return route, node, nil
}

// balancer returns a service's balancer, or nil.
func (t *table) balancer(serviceID string) *serviceBalancer {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if service := t.services[serviceID]; service != nil {
		return service.balancer
	}
	return nil
}

// apply makes all of a change or none. Calls wait only for the swap.
func (t *table) apply(put []driver.Service, remove []string) error {
	// next holds the new version of each changed service, or nil for a removed one.
	next := make(map[string]*service, len(put)+len(remove))
	for _, id := range remove {
		next[id] = nil
	}
	for _, spec := range put {
		built, err := t.build(spec)
		if err != nil {
			return err
		}
		next[built.id] = built
	}
	if err := t.checkRoutes(put, next); err != nil {
		return err
	}

	var left, joined []*member
	for id, after := range next {
		before := t.services[id]
		left = append(left, before.membersNotIn(after)...)
		joined = append(joined, after.membersNotIn(before)...)
	}
	t.swap(next)
	t.drains.update(left, joined)
	return nil
}

// build makes the next version of a service, and changes nothing.
func (t *table) build(spec driver.Service) (*service, error) {
	id := spec.Definition.ID
	timeouts, err := options.ReadTimeouts(spec.Definition, driverName)
	if err != nil {
		return nil, err
	}
	if err := options.RequirePrefixes(spec, driverName); err != nil {
		return nil, err
	}
	wanted, err := spec.Nodes()
	if err != nil {
		return nil, driver.RenderError(id, err)
	}

	before := t.services[id]
	if before == nil {
		before = &service{}
	}
	features := spec.Options()
	built := &service{
		h2c: features.Protocol == lbr.H2C, stripPrefix: features.StripPrefix, wholeSegments: features.WholeSegments,
		id: id, routes: spec.Routes, timeouts: timeouts, balancer: before.balancer,
		ordered: lists.Map(wanted, func(want driver.Node) health.Node { return health.Node{Address: want.Name, Weight: want.Weight} }),
	}
	kept := before.members()
	built.nodes = lists.NewIndex(lists.Map(wanted, func(want driver.Node) *node {
		n := &node{name: want.Name, target: want.Target, member: kept[want.Address]}
		if n.member == nil {
			n.member = t.drains.member(id, want.Address)
		}
		return n
	}))
	if built.balancer == nil {
		built.balancer = &serviceBalancer{serviceID: id, policy: t.policy}
	}
	return built, nil
}

// checkRoutes refuses a change that would give a route two owners.
func (t *table) checkRoutes(put []driver.Service, next map[string]*service) error {
	claimed := map[driver.Route]string{}
	for _, spec := range put {
		id := spec.Definition.ID
		for _, route := range spec.Routes {
			owner, taken := claimed[route]
			if current := t.routes.owner(route); !taken && current != nil {
				_, changing := next[current.id]
				owner, taken = current.id, !changing
			}
			if taken && owner != id {
				err := fmt.Errorf("route %q belongs to service %q", route.Host+route.Path, owner)
				return &driver.Error{Step: driver.StepCheck, ServiceID: id, Err: err}
			}
			claimed[route] = id
		}
	}
	return nil
}

func (t *table) swap(next map[string]*service) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.swapRoutes(next)
	for id, after := range next {
		if after == nil {
			delete(t.services, id)
			t.active.remove(id)
			continue
		}
		t.services[id] = after
		after.balancer.update(after.ordered, after.timeouts.Read)
	}
}

func (t *table) swapRoutes(next map[string]*service) {
	for _, after := range next {
		if after != nil {
			for _, route := range after.routes {
				t.routes.set(route, after)
			}
		}
	}
	// A route that still leads to an old version is one that nobody claimed.
	for id := range next {
		if before := t.services[id]; before != nil {
			for _, route := range before.routes {
				if t.routes.owner(route) == before {
					t.routes.delete(route)
				}
			}
		}
	}
}

// membersNotIn returns the members that s has and other lacks. Either may be nil.
func (s *service) membersNotIn(other *service) []*member {
	if s == nil {
		return nil
	}
	var members []*member
	theirs := other.members()
	for _, node := range s.nodes {
		if theirs[node.address] == nil {
			members = append(members, node.member)
		}
	}
	return members
}

// members returns the service's members by address. A nil service has none.
func (s *service) members() map[string]*member {
	if s == nil {
		return nil
	}
	byAddress := make(map[string]*member, len(s.nodes))
	for _, node := range s.nodes {
		byAddress[node.address] = node.member
	}
	return byAddress
}
