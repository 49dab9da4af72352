package machine

import (
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// startBatch starts a queue's next batch, if any of its requests can proceed.
func (m *Machine) startBatch(q *serviceQueue) {
	next := m.nextBatch(q)
	if next == nil {
		return
	}
	for _, r := range next.reverts {
		if r.sent {
			r.markDirty()
		}
	}
	// If other requests left other groups dirty, revert those first. Their agents must not cause the members to fail.
	if next.applies() && len(without(m.recipients(next), next.ownGroups())) > 0 {
		next.members, next.requiredGroups, next.target = nil, nil, q.state
	}
	m.addRollout(next)
	switch {
	case next.applies() || next.dirty() || next.stepOf != nil:
		m.dispatch(next)
	case len(next.reverts) > 0:
		m.commitBatch(next)
	}
}

// nextBatch may return nil, or a batch with nothing to do.
func (m *Machine) nextBatch(q *serviceQueue) *batch {
	replacement := q.nextReplacement()
	switch {
	case replacement == nil:
		return m.formBatch(q)
	case replacement.ownQueue() != q:
		m.schedule(replacement.ownQueue())
	case replacement.queues[1].free():
		if next := m.formReplacementBatch(replacement); next.applies() || next.dirty() || len(next.reverts) > 0 {
			return next
		}
	}
	if q.dirtyGroups == nil && m.waitsLong(replacement) {
		return m.formBatch(q)
	}
	return nil
}

// nextReplacement returns the queue's first request, if it replaces a service and is first in both its queues.
func (q *serviceQueue) nextReplacement() *request {
	if len(q.pending) == 0 || !q.pending[0].replacesService() {
		return nil
	}
	r := q.pending[0]
	for _, q := range r.queues {
		// Withdrawn requests are committed first, or a restart would apply a failed one again, out of order.
		// The exception is a later one in a dirty queue, because both services must then be reverted together.
		goesFirst := func(other *request) bool { return other.Sequence < r.Sequence || q.dirtyGroups == nil }
		if q.pending[0] != r || slices.ContainsFunc(q.withdrawn, goesFirst) {
			return nil
		}
	}
	return r
}

// canApply reports whether the next batch can both apply requests and revert the
// withdrawn ones. It can for canceled requests that agents have seen: the command
// is sent again without them. Other withdrawn requests would only be delayed.
func (q *serviceQueue) canApply() bool {
	return !slices.ContainsFunc(q.withdrawn, func(r *request) bool { return r.failure != nil || q.dirtyGroups == nil })
}

// formBatch selects the requests for a batch of one service.
func (m *Machine) formBatch(q *serviceQueue) *batch {
	next, free := &batch{queues: []*serviceQueue{q}, target: q.state}, m.freeOutcomeSlots(q)
	if free > len(q.withdrawn) && q.canApply() {
		candidates := q.pending[:min(len(q.pending), free-len(q.withdrawn))]
		if i := slices.IndexFunc(candidates, (*request).replacesService); i >= 0 {
			candidates = candidates[:i]
		}
		unchecked := len(q.pending)
		m.addMembers(next, candidates)
		// If the first was withdrawn, the candidates have moved.
		if !next.applies() && len(q.pending) == unchecked && unchecked > 1 && m.mayReorder(q) {
			m.addLaterRemovals(next, free-len(q.withdrawn))
		}
	}
	next.reverts = slices.Clone(q.withdrawn[:min(len(q.withdrawn), free)])
	return next
}

func (m *Machine) formReplacementBatch(r *request) *batch {
	next := &batch{queues: r.queues, target: r.ownQueue().state}
	if m.freeOutcomeSlots(r.ownQueue()) == 0 {
		return next
	}
	if !r.withdrawn() {
		m.addMembers(next, fifo{r})
	}
	switch {
	case !r.replacesService(): // It failed its checks, and was withdrawn before any agent saw it.
		return m.formBatch(r.ownQueue())
	case r.withdrawn():
		next.reverts = []*request{r}
	}
	return next
}

// addMembers adds candidates to the batch, in order, for as long as
// they can be merged. If the first fails its checks, it is withdrawn.
func (m *Machine) addMembers(next *batch, candidates fifo) {
	if len(candidates) == 0 {
		return
	}
	d := newDraft(next.target)
	var definitions []*definition
	for i, r := range candidates {
		first := len(next.members) == 0
		if !first && !mergeable(next.members[0], r, d) {
			break
		}
		checked := m.try(r, d, first)
		m.scheduleAfterWait(r.ownQueue(), checked)
		if checked.passed() {
			r.warnings = checked.warnings
			next.members, definitions = append(next.members, r), append(definitions, checked.definition)
			next.requiredGroups = union(next.requiredGroups, checked.requiredGroups)
			continue
		}
		// Reject only the first request. Later checks assume uncommitted changes.
		if first {
			m.waitOrReject(next, r, checked)
			if checked.wait.kind == forHealth && !r.removes() {
				m.probeAhead(r, d, candidates[i+1:])
			}
			return
		}
		d = newDraft(next.target)
		for i, member := range next.members {
			d.apply(member, definitions[i])
		}
		break
	}
	next.target = d.state()
}

// try checks a request, and applies it to the draft. It may have been applied even if it has not passed.
func (m *Machine) try(r *request, d *draft, first bool) checkResult {
	checked := m.check(r, d)
	if !checked.passed() {
		return checked
	}
	s := d.applyStaged(r, checked)
	if checked.failure = m.checkSize(r, d); checked.failure != nil {
		return checked
	}
	return m.checkStages(r, s, checked, first)
}

// scheduleAfterWait schedules the queue for when the check's wait, if any, ends.
func (m *Machine) scheduleAfterWait(q *serviceQueue, checked checkResult) {
	if blocker := checked.blocker; blocker != nil && !slices.Contains(blocker.waiters, q) {
		blocker.waiters = append(blocker.waiters, q)
	}
	m.setTimer(q, checked.wait.Deadline)
}

func (m *Machine) waitOrReject(next *batch, r *request, checked checkResult) {
	switch {
	case checked.failure != nil:
		r.failure = checked.failure
		if r.isBeingRolledOut() {
			// It has changed what agents serve, so it is too late to call it invalid.
			r.failure.phase = lbr.PhaseReverted
		}
		m.withdraw(r)
	case checked.wait.kind == forStep:
		next.stepOf = r
	default:
		if r.replacesService() && checked.wait.kind != r.wait.kind {
			// Removals in the other queue may now go before it.
			m.schedule(r.queues[1])
		}
		phase := lbr.PhasePending
		if r.isBeingRolledOut() {
			phase = lbr.PhaseCheckApply
		}
		m.setWait(r, phase, "", checked.wait)
		m.explainQueue(r.ownQueue(), []*request{r})
	}
}

// mergeable reports whether r can join a batch, given the batch's first member and its draft.
func mergeable(first, r *request, d *draft) bool {
	return first.Body.Action == lbr.Update && r.Body.Action == lbr.Update && first.splitID == r.splitID &&
		(d.keeps(r.Body) || d.definition.equals(r.Body.Service))
}
