package builtin

import (
	"errors"
	"fmt"
	"sync"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/portable"
)

var (
	errNoRoute = errors.New("no service has this route")
	errNoNode  = errors.New("the service has no upstreams")
)

// table is what the proxy serves. Any number of calls read it while one apply at a time changes it.
type table struct {
	// mu guards routes. A call holds it from finding its service until it has
	// been counted on a node, so once an apply has held it too, the nodes that
	// it removed can get no call that is not counted yet.
	mu     sync.RWMutex
	routes routes

	// services is by id. Only apply touches it.
	services map[string]*service
	drains   *drains
}

// service is one version of a service. A change replaces it whole.
type service struct {
	id       string
	routes   []driver.Route
	timeouts portable.Timeouts
	nodes    map[string]*node // by address
	chooser  *chooser
}

// node is where one version of a service sends the calls for one address.
type node struct {
	target string
	*member
}

func newTable() *table {
	return &table{routes: routes{}, services: map[string]*service{}, drains: newDrains()}
}

// acquire chooses a node for a call, other than those at the addresses tried,
// and counts the call on it. The caller must release the node.
func (t *table) acquire(host, path string, tried []string) (*service, *node, error) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	service := t.routes.match(host, path)
	if service == nil {
		return nil, nil, errNoRoute
	}
	node := service.chooser.choose(tried)
	if node == nil {
		return nil, nil, errNoNode
	}
	node.calls.Add(1)
	return service, node, nil
}

// apply makes all of a change or none. Calls wait only while the routes are swapped.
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

	t.swapRoutes(next)
	var left, joined []*member
	for id, after := range next {
		before := t.services[id]
		left = append(left, before.membersNotIn(after)...)
		joined = append(joined, after.membersNotIn(before)...)
		if after == nil {
			delete(t.services, id)
		} else {
			t.services[id] = after
		}
	}
	t.drains.update(left, joined)
	return nil
}

// build makes the next version of a service, and changes nothing.
func (t *table) build(spec driver.Service) (*service, error) {
	id := spec.Definition.ID
	if err := portable.CheckTemplateName(spec.Definition.TemplateName, driverName); err != nil {
		return nil, &driver.Error{Step: driver.StepTemplate, ServiceID: id, Err: err}
	}
	timeouts, err := portable.ReadTimeouts(spec.Definition.Options)
	if err != nil {
		return nil, &driver.Error{Step: driver.StepCheck, ServiceID: id, Err: err}
	}
	wanted, err := portable.Nodes(spec.Upstreams)
	if err != nil {
		return nil, &driver.Error{Step: driver.StepCheck, ServiceID: id, Err: err}
	}

	before := t.services[id]
	if before == nil {
		before = &service{}
	}
	built := &service{id: id, routes: spec.Routes, timeouts: timeouts, nodes: make(map[string]*node, len(wanted))}
	ordered := make([]*node, len(wanted))
	for i, want := range wanted {
		ordered[i] = &node{target: want.Target}
		if kept := before.nodes[want.Address]; kept != nil {
			ordered[i].member = kept.member
		} else {
			ordered[i].member = t.drains.member(id, want.Address)
		}
		built.nodes[want.Address] = ordered[i]
	}
	built.chooser = newChooser(before.chooser, ordered)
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

func (t *table) swapRoutes(next map[string]*service) {
	t.mu.Lock()
	defer t.mu.Unlock()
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
