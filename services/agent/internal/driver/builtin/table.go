package builtin

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/request/hostport"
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

	policy  health.Policy
	drains  *drains
	callees callees
}

// service is one version of a service. A change replaces it whole.
type service struct {
	id       string
	routes   []driver.Route
	timeouts options.Timeouts
	nodes    map[string]*node // by address
	// named holds the same nodes as the balancer and health-stats know them: by
	// the address as the service first lists it.
	named   map[string]*node
	chooser *chooser
}

// node is where one version of a service sends the calls for one address.
type node struct {
	target string
	*member
}

func newTable(policy health.Policy) *table {
	return &table{
		routes: routes{}, services: map[string]*service{},
		policy: policy, drains: newDrains(), callees: callees{byID: map[string]*chooser{}},
	}
}

// acquire chooses the next node for a call, and counts the call on it. The
// caller must release the node, and end the pick even after an error.
func (t *table) acquire(host, path string, p *pick) (*service, *node, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	service := t.routes.match(host, path)
	if service == nil {
		return nil, nil, errNoRoute
	}
	name, err := p.next(service.chooser)
	t.callees.add(service.chooser)
	if err != nil {
		return nil, nil, err
	}
	node := service.named[name]
	node.calls.Add(1)
	return service, node, nil
}

// chooser returns a service's chooser, or nil.
func (t *table) chooser(serviceID string) *chooser {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if service := t.services[serviceID]; service != nil {
		return service.chooser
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
	built := &service{
		id: id, routes: spec.Routes, timeouts: timeouts, chooser: before.chooser,
		nodes: make(map[string]*node, len(wanted)), named: make(map[string]*node, len(wanted)),
	}
	for _, want := range wanted {
		n := &node{target: want.Target}
		if kept := before.nodes[want.Address]; kept != nil {
			n.member = kept.member
		} else {
			n.member = t.drains.member(id, want.Address)
		}
		built.nodes[want.Address] = n
	}
	built.name(spec.Upstreams)
	// What counts as a queue depends on the timeout, so a new one needs a new balancer.
	if built.chooser == nil || before.timeouts.Read != timeouts.Read {
		built.chooser = newChooser(id, t.policy, timeouts.Read)
	}
	return built, nil
}

// name gives each node the first spelling that leads to it.
func (s *service) name(upstreams []lbr.Upstream) {
	unnamed := maps.Clone(s.nodes)
	for _, upstream := range upstreams {
		if address, err := hostport.Canonical(upstream.Address); err == nil && unnamed[address] != nil {
			s.named[upstream.Address] = unnamed[address]
			delete(unnamed, address)
		}
	}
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
			t.callees.remove(id)
			continue
		}
		t.services[id] = after
		after.chooser.setNodes(slices.Collect(maps.Keys(after.named)))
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
	for address, node := range s.nodes {
		if other == nil || other.nodes[address] == nil {
			members = append(members, node.member)
		}
	}
	return members
}
