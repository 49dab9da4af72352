package reconcile

import (
	"maps"
	"slices"

	"github.com/ballast-lb/ballast/events"
)

// Drain is an address that has left a service, to be watched until it has no calls.
type Drain struct {
	Address string

	service   *service
	departure *departure
}

// departure is one leaving of an address. It is known by its pointer, since the
// address may come back and leave again before an old watch ends.
type departure struct {
	// unloaded is set while the proxy has not been told, because of noReload.
	// The request that asked for that gets a warning, and does not wait.
	unloaded bool
}

// Drains returns the addresses that have left since it was last called. Each is
// to be followed by [State.Drained].
func (s *State) Drains() []Drain {
	drains := s.drains
	s.drains = nil
	return drains
}

// Drained says that an address has no calls left.
func (s *State) Drained(drain Drain) {
	if svc := drain.service; svc.leaving[drain.Address] == drain.departure {
		delete(svc.leaving, drain.Address)
		s.unsaved[svc.id] = svc
		s.report(svc)
	}
}

func (s *State) depart(svc *service, addresses []string, unloaded bool) {
	for _, address := range addresses {
		if svc.leaving == nil {
			svc.leaving = map[string]*departure{}
		}
		svc.leaving[address] = &departure{unloaded: unloaded}
		s.drains = append(s.drains, Drain{address, svc, svc.leaving[address]})
	}
}

// settleDepartures forgets the addresses that are served again.
func (svc *service) settleDepartures(unloaded bool) {
	if len(svc.leaving) == 0 {
		return
	}
	if state := svc.served.State; state != nil {
		for _, upstream := range state.Upstreams {
			delete(svc.leaving, upstream.Address)
		}
	}
	for _, departure := range svc.leaving {
		departure.unloaded = departure.unloaded && unloaded
	}
}

func (svc *service) leavingAddresses() []string { return slices.Sorted(maps.Keys(svc.leaving)) }

// draining lists the addresses that the service should not have, and that may have calls.
func (svc *service) draining() []string {
	addresses := slices.DeleteFunc(svc.leavingAddresses(), func(address string) bool { return svc.leaving[address].unloaded })
	if svc.refusal != nil {
		addresses = append(addresses, left(svc.served.State, svc.wanted.State)...)
	}
	return addresses
}

// left returns the addresses that are in one state and not in the next.
func left(before, after *events.Desired) []string {
	if before == nil {
		return nil
	}
	gone := make(map[string]struct{}, len(before.Upstreams))
	for _, upstream := range before.Upstreams {
		gone[upstream.Address] = struct{}{}
	}
	if after != nil {
		for _, upstream := range after.Upstreams {
			delete(gone, upstream.Address)
		}
	}
	return slices.Sorted(maps.Keys(gone))
}
