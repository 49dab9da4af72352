package machine

import (
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// startBatch starts a queue's next batch, if any of its requests can proceed.
func (m *Machine) startBatch(q *serviceQueue) {
	var next *batch
	switch replacement := q.nextReplacement(); {
	case replacement == nil:
		next = m.formBatch(q)
	case replacement.ownQueue() != q:
		m.schedule(replacement.ownQueue())
		return
	case !replacement.queues[1].free():
		return
	default:
		next = m.formReplacementBatch(replacement)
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
	switch {
	case next.applies() || next.dirty():
		m.dispatch(next)
	case len(next.reverts) > 0:
		m.commitBatch(next)
	}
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
		if !next.applies() && len(q.pending) == unchecked && len(candidates) > 1 && m.waitsForEmptyGroup(candidates[0]) {
			m.addMembers(next, independentRemoval(q.state, candidates))
		}
	}
	next.reverts = slices.Clone(q.withdrawn[:min(len(q.withdrawn), free)])
	return next
}

func (m *Machine) waitsForEmptyGroup(r *request) bool {
	return r.wait.kind == forGroup && !m.fleet.hasLive(r.wait.Group)
}

// independentRemoval returns the first removal, after the first request, that gives the same
// state whether it comes before or after the requests ahead of it. It returns none if there is none.
func independentRemoval(state *events.Desired, requests fifo) fifo {
	adding := set[string]{}
	for i, r := range requests {
		if r.Body.Action != lbr.Update || len(r.Body.ReplaceUpstreams) > 0 {
			break
		}
		removing := setOf(textsOf(r.Body.RemoveUpstreams, func(u lbr.Upstream) string { return u.Address })...)
		undone := slices.ContainsFunc(r.Body.RemoveUpstreams, func(u lbr.Upstream) bool { return adding.has(u.Address) })
		// A service with no upstreams would give up its routes, which the requests ahead may need.
		stays := func(u lbr.Upstream) bool { return !removing.has(u.Address) }
		if i > 0 && r.Body.OnlyRemoves() && !undone && slices.ContainsFunc(upstreamsOf(state), stays) {
			return fifo{r}
		}
		for _, upstream := range r.Body.AddUpstreams {
			adding.add(upstream.Address)
		}
	}
	return nil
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
	for _, r := range candidates {
		if len(next.members) > 0 && !mergeable(next.members[0], r, d) {
			break
		}
		checked := m.check(r, d)
		m.scheduleAfterWait(r.ownQueue(), checked)
		if checked.passed() {
			d.apply(r, checked.definition)
			checked.failure = m.checkSize(r, d)
			if checked.failure != nil {
				d = newDraft(next.target)
				for i, member := range next.members {
					d.apply(member, definitions[i])
				}
			}
		}
		if !checked.passed() {
			// Reject only the first request. Later checks assume uncommitted changes.
			if len(next.members) == 0 {
				m.waitOrReject(r, checked)
			}
			break
		}
		r.warnings = checked.warnings
		next.members, definitions = append(next.members, r), append(definitions, checked.definition)
		next.requiredGroups = union(next.requiredGroups, checked.requiredGroups)
	}
	if len(next.members) > 0 {
		next.target = d.state()
	}
}

// scheduleAfterWait schedules the queue for when the check's wait, if any, ends.
func (m *Machine) scheduleAfterWait(q *serviceQueue, checked checkResult) {
	if blocker := checked.blocker; blocker != nil && !slices.Contains(blocker.waiters, q) {
		blocker.waiters = append(blocker.waiters, q)
	}
	m.setTimer(q, checked.wait.Deadline)
}

func (m *Machine) waitOrReject(r *request, checked checkResult) {
	if checked.failure == nil {
		m.setWait(r, lbr.PhasePending, "", checked.wait)
		m.explainQueue(r.ownQueue(), []*request{r})
		return
	}
	r.failure = checked.failure
	m.withdraw(r)
}

// mergeable reports whether r can join a batch, given the batch's first member and its draft.
func mergeable(first, r *request, d *draft) bool {
	return first.Body.Action == lbr.Update && r.Body.Action == lbr.Update && first.splitID == r.splitID &&
		(d.keeps(r.Body) || d.definition.equals(r.Body.Service))
}
