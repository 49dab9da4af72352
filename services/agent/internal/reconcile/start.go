package reconcile

import (
	"reflect"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// SkipSteps counts every waiting change as applied. It is for a driver that has yet to start, with [State.Services].
func (s *State) SkipSteps() {
	for step := s.Next(); step != nil; step = s.Next() {
		s.Done(step, nil, nil)
	}
}

// FallBack returns the change that serves a saved state, if the driver has refused a newer one at its start. The caller
// passes the driver's result to done, which is nil if there is nothing to do. The service stays behind either way.
func (s *State) FallBack(saved Served) (_ driver.Change, done func(error)) {
	svc, earlier := s.behind[saved.ServiceID], s.local(saved.Target)
	if svc == nil || earlier.State == nil || reflect.DeepEqual(earlier.State, svc.wanted.State) {
		return driver.Change{}, nil
	}
	change, undo := s.routes.stage([]events.Target{earlier})
	if len(change.Put) > 1 {
		// Another service has one of the routes by now.
		undo()
		return driver.Change{}, nil
	}
	return change, func(err error) {
		if err != nil {
			undo()
			return
		}
		svc.served, svc.servedAt = earlier, saved.Position
		svc.updateRemovals(false)
	}
}
