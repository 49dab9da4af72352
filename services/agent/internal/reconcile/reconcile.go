// Package reconcile decides which change an agent gives its driver next, and what it reports to the worker. It does
// no I/O.
//
// The caller passes in commands and committed states, takes a [Step], applies it, passes in the result, and carries
// out the [Effects].
package reconcile

import (
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// Served is what the journal stores of a service. With no State and nothing Leaving, it deletes the entry.
type Served struct {
	events.Target
	// Leaving lists the removed addresses that may still have calls.
	Leaving []string `json:"leaving,omitempty"`
	// Position is how far the store had been read when the state was taken. A deletion can only come after it.
	Position uint64 `json:"position,omitempty"`
}

// Effects is work for the caller, in the order of its fields.
type Effects struct {
	// Save is what has changed since it was last returned.
	Save []Served
	// Reports have no Agent yet.
	Reports []events.Report
}

// State is one load balancer's services. It is not safe for concurrent use.
type State struct {
	group    string
	services map[string]*service
	routes   *routeTable
	queue    queue

	// position is the sequence of the last entry read from the store, and expiredBelow the store's expiry.
	position, expiredBelow uint64
	// deleted holds the services whose last commit has no state.
	deleted map[string]*service

	// behind holds the services whose committed state the driver has refused.
	behind map[string]*service
	// unsaved is written only once mustSave is set, because a new revision alone does not justify a disk sync.
	unsaved  map[string]*service
	mustSave bool
	toReport []*service
	drains   []Drain
}

// service is kept for every service in any group, until its deletion has expired, so that a stale command can be recognized.
type service struct {
	id string
	// served is what the driver has. Here and in wanted, State is nil outside the group.
	served events.Target
	// wanted is the target with the highest revision seen.
	wanted events.Target
	// servedAt and wantedAt are the state's position when those two were taken.
	servedAt, wantedAt uint64
	// pending is set from a change of wanted until the driver has applied or refused it.
	pending bool
	// missesCommit is set while there is a committed state that the driver does not serve yet.
	missesCommit bool

	// command is the one that reports answer. Its states are dropped to save memory.
	command  *events.Command
	refusal  *events.Refusal
	warnings []driver.Warning
	leaving  map[string]*removal

	// If a command replaces another service, the two are linked, and go to the driver in one step.
	replaced, replacedBy *service
	queued               bool
}

// New returns the state of an agent that last served these services.
func New(group string, saved []Served) *State {
	s := &State{
		group: group, routes: newRouteTable(group),
		services: map[string]*service{}, behind: map[string]*service{}, unsaved: map[string]*service{},
		deleted: map[string]*service{},
	}
	for _, served := range saved {
		svc := s.service(served.ServiceID)
		svc.served = s.local(served.Target)
		svc.wanted, svc.servedAt, svc.wantedAt = svc.served, served.Position, served.Position
		s.routes.set(svc.id, svc.served.State)
		s.startDrains(svc, served.Leaving, false)
	}
	return s
}

// Services returns what to start the driver with.
func (s *State) Services() []driver.Service { return s.routes.all() }

// Started records the services that the driver refused at its start.
func (s *State) Started(refused map[string]error) {
	for id, err := range refused {
		svc := s.services[id]
		svc.served.State, svc.missesCommit = nil, true
		s.routes.set(id, nil)
		s.refuse(svc, err)
	}
}

func (s *State) service(id string) *service {
	svc := s.services[id]
	if svc == nil {
		svc = &service{id: id, served: events.Target{ServiceID: id}, wanted: events.Target{ServiceID: id}}
		s.services[id] = svc
	}
	return svc
}

// local drops a state that is not for this group.
func (s *State) local(target events.Target) events.Target {
	if target.State != nil && !slices.Contains(target.State.Service.Groups, s.group) {
		target.State = nil
	}
	return target
}

// Command takes a command from the worker.
func (s *State) Command(command events.Command) {
	svc := s.service(command.ServiceID)
	order := command.Revision.Compare(svc.wanted.Revision)
	if order < 0 {
		return
	}
	answered := order == 0 && svc.command != nil && svc.command.Revision == command.Revision
	if answered && (svc.refusal == nil || command.Attempt <= svc.command.Attempt) {
		svc.command.Attempt = max(svc.command.Attempt, command.Attempt)
		s.report(svc)
		return
	}

	s.want(svc, command.Target)
	if target := command.Replaced; target != nil {
		if replaced := s.service(target.ServiceID); replaced != svc && target.Revision.Compare(replaced.wanted.Revision) >= 0 {
			s.want(replaced, *target)
			link(svc, replaced)
		}
	}
	command.State, command.Replaced = nil, nil
	svc.command = &command
}

// Commit takes a service's committed state.
func (s *State) Commit(target events.Target) {
	svc := s.service(target.ServiceID)
	if target.Revision.Compare(svc.wanted.Revision) < 0 {
		return
	}
	delete(s.deleted, svc.id)
	if target.State == nil {
		s.deleted[svc.id] = svc
	}
	target = s.local(target)
	if svc.pending || !reflect.DeepEqual(target.State, svc.served.State) {
		svc.missesCommit = true
		s.want(svc, target)
		return
	}
	// This is the usual case: the command that led to the commit is being served.
	svc.served.Revision = target.Revision
	if target.State != nil {
		s.unsaved[svc.id] = svc
	}
	svc.wanted, svc.servedAt, svc.wantedAt = svc.served, s.position, s.position
	s.caughtUp(svc)
}

func (s *State) want(svc *service, target events.Target) {
	svc.wanted, svc.wantedAt, svc.pending = s.local(target), s.position, true
	if svc.replacedBy != nil {
		unlink(svc.replacedBy)
	}
	s.queue.add(svc)
}

func (s *State) caughtUp(svc *service) {
	svc.missesCommit, svc.refusal = false, nil
	delete(s.behind, svc.id)
}

// Empty reports whether nothing is served, and no committed state was refused.
func (s *State) Empty() bool { return s.routes.empty() && len(s.behind) == 0 }

// Reset prepares for another store: each service is removed, unless a commit from that store keeps it.
func (s *State) Reset() {
	s.position, s.expiredBelow = 0, 0
	for _, id := range slices.Sorted(maps.Keys(s.services)) {
		svc := s.services[id]
		svc.served.Revision, svc.servedAt, svc.command, s.deleted[id] = events.Revision{}, 0, nil, svc
		s.want(svc, events.Target{ServiceID: id})
	}
}

// Behind returns an error while the driver refuses some committed state.
func (s *State) Behind() error {
	if len(s.behind) == 0 {
		return nil
	}
	first := s.behind[slices.Min(slices.Collect(maps.Keys(s.behind)))]
	return fmt.Errorf("%d services are behind their committed state, such as %s: %s", len(s.behind), first.id, first.refusal.Reason)
}

// Unserved lists the services that wait for the driver, or whose committed state it has refused.
// One may be listed twice.
func (s *State) Unserved() []string {
	ids := slices.Collect(maps.Keys(s.behind))
	for _, batch := range s.queue.batches {
		for _, svc := range batch {
			if svc.pending {
				ids = append(ids, svc.id)
			}
		}
	}
	return ids
}

// Retry queues the committed states that the driver has refused.
func (s *State) Retry() {
	for _, id := range slices.Sorted(maps.Keys(s.behind)) {
		if svc := s.behind[id]; !svc.pending {
			s.want(svc, svc.wanted)
		}
	}
}

// Effects returns the work that has accumulated since it was last called.
func (s *State) Effects() (effects Effects) {
	if s.mustSave {
		for _, id := range slices.Sorted(maps.Keys(s.unsaved)) {
			effects.Save = append(effects.Save, s.unsaved[id].saved())
		}
		clear(s.unsaved)
		s.mustSave = false
	}
	seen := map[*service]bool{}
	for _, svc := range s.toReport {
		// While a change is pending, a report could omit addresses that are about to drain.
		if !seen[svc] && !svc.pending && svc.command != nil {
			seen[svc] = true
			effects.Reports = append(effects.Reports, svc.report())
		}
	}
	s.toReport = nil
	return effects
}

// AllServed returns everything that the journal must hold.
func (s *State) AllServed() []Served {
	all := make([]Served, 0, len(s.services))
	for _, id := range slices.Sorted(maps.Keys(s.services)) {
		if served := s.services[id].saved(); served.State != nil || len(served.Leaving) > 0 {
			all = append(all, served)
		}
	}
	return all
}

func (s *State) report(svc *service) { s.toReport = append(s.toReport, svc) }

func (svc *service) saved() Served {
	return Served{Target: svc.served, Leaving: svc.leavingAddresses(), Position: svc.servedAt}
}

func (svc *service) report() events.Report {
	var warnings []string
	for _, warning := range svc.warnings {
		warnings = append(warnings, warning.Text)
	}
	return events.Report{
		ServiceID: svc.id, Revision: svc.command.Revision, Attempt: svc.command.Attempt,
		Refusal: svc.refusal, Warnings: warnings, Draining: svc.draining(),
	}
}
