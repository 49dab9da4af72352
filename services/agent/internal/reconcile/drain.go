package reconcile

import (
	"maps"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Drain is an address that was removed from a service. The caller watches it until it has no calls.
type Drain struct {
	Address string

	service *service
	removal *removal
}

// removal is one removal of an address. Its pointer identifies it, because the address may be added and removed
// again before an earlier watch ends.
type removal struct {
	// unloaded is set while the proxy has not loaded the removal, because of noReload. That request gets a warning,
	// and does not wait for the drain.
	unloaded bool
}

// Drains returns the addresses that were removed since it was last called. The caller must pass each to
// [State.Drained] later.
func (s *State) Drains() []Drain {
	drains := s.drains
	s.drains = nil
	return drains
}

// Drained records that an address has no calls left.
func (s *State) Drained(drain Drain) {
	if svc := drain.service; svc.leaving[drain.Address] == drain.removal {
		delete(svc.leaving, drain.Address)
		s.unsaved[svc.id] = svc
		s.report(svc)
	}
}

func (s *State) startDrains(svc *service, addresses []string, unloaded bool) {
	for _, address := range addresses {
		if svc.leaving == nil {
			svc.leaving = map[string]*removal{}
		}
		svc.leaving[address] = &removal{unloaded: unloaded}
		s.drains = append(s.drains, Drain{address, svc, svc.leaving[address]})
	}
}

// updateRemovals drops the addresses that are served again and, unless unloaded is set, marks the rest as loaded.
func (svc *service) updateRemovals(unloaded bool) {
	if len(svc.leaving) == 0 {
		return
	}
	if state := svc.served.State; state != nil {
		for _, upstream := range lbr.InService(state.Upstreams) {
			delete(svc.leaving, upstream.Address)
		}
	}
	for _, removal := range svc.leaving {
		removal.unloaded = removal.unloaded && unloaded
	}
}

func (svc *service) leavingAddresses() []string { return slices.Sorted(maps.Keys(svc.leaving)) }

// draining lists the addresses that the service should not have, and that may have calls.
func (svc *service) draining() []string {
	addresses := slices.DeleteFunc(svc.leavingAddresses(), func(address string) bool { return svc.leaving[address].unloaded })
	if svc.refusal != nil {
		addresses = append(addresses, removedAddresses(svc.served.State, svc.wanted.State)...)
	}
	return addresses
}

// removedAddresses returns the addresses that are in service in one state and not in the next.
func removedAddresses(before, after *events.Desired) []string {
	if before == nil {
		return nil
	}
	gone := make(map[string]struct{}, len(before.Upstreams))
	for _, upstream := range lbr.InService(before.Upstreams) {
		gone[upstream.Address] = struct{}{}
	}
	if after != nil {
		for _, upstream := range lbr.InService(after.Upstreams) {
			delete(gone, upstream.Address)
		}
	}
	return slices.Sorted(maps.Keys(gone))
}
