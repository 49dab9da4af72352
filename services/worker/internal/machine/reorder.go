package machine

import (
	"fmt"
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// waitsLong reports whether a request waits for something that later removals must not wait for, because the scheduler is about to kill their tasks.
func (m *Machine) waitsLong(r *request) bool {
	switch r.wait.kind {
	case forGroup:
		return !m.fleet.hasLive(r.wait.Group)
	case forRoute:
		other := m.requests[r.wait.Request]
		return other != nil && other.staging()
	default:
		// A replacement may be behind another request in its other queue.
		return slices.ContainsFunc(r.queues, func(q *serviceQueue) bool { return len(q.pending) > 0 && q.pending[0].staging() })
	}
}

// mayReorder reports whether removals may go before a queue's first request.
// Agents that may have seen a replacement must first be sent both of its services again.
func (m *Machine) mayReorder(q *serviceQueue) bool {
	first := q.pending[0]
	return m.waitsLong(first) && (!first.replacesService() || q.dirtyGroups == nil)
}

// addLaterRemovals gives an empty batch the removals from behind a queue's first request, which waits long.
func (m *Machine) addLaterRemovals(next *batch, most int) {
	q := next.ownQueue()
	first := q.pending[0]
	removals, undone, by := commutingRemovals(q, q.pending, most)
	if len(removals) == 0 {
		for _, r := range undone {
			r.failure = failed(fmt.Sprintf("Superseded by request %s, which removes what this one would add", by.ID)).failure
			m.withdraw(r)
		}
		return
	}
	m.addMembers(next, removals)
	if p := first.rollout; p != nil && !p.ended && next.applies() && len(addressesInService(next.target)) == 0 {
		// The new upstreams are all that is left, so they are committed first.
		p.end(lbr.StepSkipped)
		p.warning = "the rollout was cut short, since a later request removes the last old upstream"
		next.members, next.stepOf, next.requiredGroups, next.target = nil, nil, nil, q.state
		m.schedule(q)
	}
}

// goesFirst reports whether a request that is not queued yet would pass all that its service has pending, and which of those it would fail.
func (m *Machine) goesFirst(r *request) (superseded []string, first bool) {
	q := r.ownQueue()
	if len(q.pending) == 0 || !m.mayReorder(q) {
		return nil, false
	}
	pending := append(slices.Clone(q.pending), r)
	removals, undone, by := commutingRemovals(q, pending, len(pending))
	return union(textsOf(undone, func(ahead *request) string { return ahead.ID })), by == r || slices.Contains(removals, r)
}

// commutingRemovals returns the removals that give the same state whether they come before or after the requests ahead of them.
// It stops at one that would undo some of those, and returns them too: they must fail before it can go on.
func commutingRemovals(q *serviceQueue, pending fifo, most int) (removals fifo, undone []*request, by *request) {
	adders := map[upstreamKey][]*request{}
	for i, r := range pending {
		switch {
		case len(removals) == most, r.withdrawn(), r.replacesService() && len(added(r.Body)) == 0:
			// What a rename moves depends on the order.
			return removals, nil, nil
		case i > 0 && r.Body.Action == lbr.Delete && supersedesAll(r, pending[:i]):
			undone = slices.DeleteFunc(slices.Clone(pending[:i]), func(ahead *request) bool { return ahead.Body.OnlyRemoves() })
		case i > 0 && r.Body.OnlyRemoves():
			for _, upstream := range r.Body.RemoveUpstreams {
				undone = append(undone, adders[keyOf(upstream)]...)
			}
			if len(undone) == 0 {
				removals = append(removals, r)
			}
		case r.ownQueue() == q:
			for _, upstream := range added(r.Body) {
				adders[keyOf(upstream)] = append(adders[keyOf(upstream)], r)
			}
		}
		if len(undone) > 0 {
			return removals, undone, r
		}
	}
	return removals, nil, nil
}

// supersedesAll reports whether a deletion is certain to succeed without the requests ahead, and to undo all that they do.
func supersedesAll(deletion *request, ahead fifo) bool {
	return deletion.IfDefinition == "" && !slices.ContainsFunc(ahead, func(r *request) bool { return r.replacesService() || r.Body.Action == lbr.Delete })
}
