package reconcile

import (
	"errors"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// Step is one call to the driver. The [State] must get no input between [State.Next] and [State.Done].
type Step struct {
	driver.Change
	batch []*service
	undo  func()
}

// Idle reports whether no change waits for the driver.
func (s *State) Idle() bool { return len(s.queue.batches) == 0 }

// Next merges waiting changes into a step. It returns nil when there are none.
func (s *State) Next() *Step {
	batch := s.queue.pop()
	if batch == nil {
		return nil
	}
	step := &Step{batch: batch}
	var targets []events.Target
	generations := map[string]uint64{}
	for _, primary := range batch {
		for _, svc := range primary.withReplaced() {
			targets, generations[svc.id] = append(targets, svc.wanted), svc.decidingGeneration()
		}
	}
	step.Change, step.undo = s.routes.stage(targets)
	step.Generations, step.SkipCheck, step.SkipReload = generations, true, true
	for _, svc := range batch {
		var asked events.Command
		if svc.command != nil && svc.command.Revision == svc.wanted.Revision {
			asked = *svc.command
		}
		step.SkipCheck = step.SkipCheck && asked.SkipCheck
		step.SkipReload = step.SkipReload && asked.SkipReload
		step.ForceReload = step.ForceReload || asked.ForceReload
	}
	// A file that was neither checked nor loaded could fail every later change.
	step.SkipCheck = step.SkipCheck && !step.SkipReload
	return step
}

// decidingGeneration returns the service's entry in [driver.Change.Generations].
func (svc *service) decidingGeneration() uint64 {
	switch served, wanted := svc.served.Revision, svc.wanted.Revision; {
	case wanted.Term > 0 && !svc.missesCommit:
		return wanted.Generation + 1
	case wanted.Term == 0 && served.Term > 0 && wanted.Generation == served.Generation+1:
		// The agent has missed the last command before this commit, which may have been a revert.
		return wanted.Generation
	default:
		return 0
	}
}

// Done records the driver's result for a step. A failed batch is split and queued again, so a service is refused
// only when it has failed alone.
func (s *State) Done(step *Step, warnings driver.Warnings, err error) (refusedID string) {
	if err == nil {
		for _, primary := range step.batch {
			s.serve(primary, warnings)
		}
		return ""
	}
	step.undo()
	if len(step.batch) > 1 {
		s.split(step.batch, err)
		return ""
	}
	primary := step.batch[0]
	for _, svc := range primary.withReplaced() {
		s.refuse(svc, err)
	}
	unlink(primary)
	s.report(primary)
	return primary.id
}

// split separates the service that the error names or, if it names none, halves the batch.
func (s *State) split(batch []*service, err error) {
	cut := len(batch) / 2
	if fault, ok := errors.AsType[*driver.Error](err); ok {
		if i := slices.IndexFunc(batch, func(svc *service) bool { return svc.id == fault.ServiceID }); i >= 0 {
			cut = len(batch) - 1
			batch[i], batch[cut] = batch[cut], batch[i]
		}
	}
	s.queue.push(batch[:cut:cut]...)
	s.queue.push(batch[cut:]...)
}

func (s *State) serve(primary *service, warnings driver.Warnings) {
	unloaded := slices.ContainsFunc(warnings[primary.id], func(w driver.Warning) bool { return w.Code == driver.WarnNotReloaded })
	for _, svc := range primary.withReplaced() {
		s.startDrains(svc, removedAddresses(svc.served.State, svc.wanted.State), unloaded)
	}
	// The request belongs to the primary service, and also waits for the calls of the replaced one.
	if replaced := primary.replaced; replaced != nil {
		s.startDrains(primary, replaced.leavingAddresses(), unloaded)
	}
	for _, svc := range primary.withReplaced() {
		if svc.served.State != nil || svc.wanted.State != nil {
			s.unsaved[svc.id], s.mustSave = svc, true
		}
		svc.served, svc.servedAt, svc.pending, svc.warnings = svc.wanted, svc.wantedAt, false, warnings[svc.id]
		svc.updateRemovals(unloaded)
		s.caughtUp(svc)
	}
	unlink(primary)
	s.report(primary)
}

func (s *State) refuse(svc *service, err error) {
	fault, _ := errors.AsType[*driver.Error](err)
	svc.refusal = &events.Refusal{Reason: err.Error(), MissingTemplate: fault != nil && fault.Step == driver.StepTemplate}
	svc.pending, svc.warnings = false, nil
	if svc.missesCommit {
		s.behind[svc.id] = svc
	}
}
