package machine

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// Preview returns what a request would do if it arrived now. It changes no state.
func (m *Machine) Preview(now time.Time, stored record.Request) plan.Plan {
	m.now, stored.Sequence = now, math.MaxUint64
	r := &request{Request: stored, arrived: now, queues: []*serviceQueue{m.peek(stored.ServiceID)}}
	if id := r.Body.ReplaceServiceID; id != "" {
		r.queues = append(r.queues, m.peek(id))
	}

	d := newDraft(r.ownQueue().state)
	checked := m.check(r, d)
	var preview plan.Plan
	// Show the changes for a route conflict too, since they help to explain it.
	if checked.failure == nil || len(checked.conflicts) > 0 {
		s := d.applyStaged(r, checked)
		if checked.failure == nil {
			checked.failure = m.checkSize(r, d)
		}
		if checked.failure == nil && s.rollout != nil {
			checked.failure = m.checkSplit(s)
		}
		if s.check != nil {
			preview.Gate = &plan.Gate{Check: *s.check, Upstreams: addressesOf(s.probed), Protocol: s.protocol}
		}
		preview.Rollout, checked.warnings = s.rollout, append(checked.warnings, s.warnings...)
		target := d.state()
		preview.Changes = changesOf(r, target)
		if checked.failure == nil {
			preview.Overlaps = m.overlapsOf(r, target)
		}
	}
	for _, c := range checked.conflicts {
		preview.Conflicts = append(preview.Conflicts, plan.Conflict{Route: c.route, Owner: c.owner.id})
	}
	preview.Warnings = checked.warnings

	behind := r.unfinishedAhead()
	if superseded, first := m.goesFirst(r); first {
		behind = ""
		if len(superseded) > 0 {
			preview.Warnings = append(preview.Warnings, "it would make these requests fail, since it removes what they add: "+list(superseded))
		}
	}
	switch {
	case checked.failure != nil:
		preview.Outcome, preview.Reason = plan.Refuse, checked.failure.reason
		if behind != "" {
			preview.Warnings = append(preview.Warnings, "it would come after "+behind)
		}
	case behind != "":
		preview.Outcome, preview.Reason = plan.Wait, "Waiting for "+behind
	case checked.wait.kind != notWaiting:
		preview.Outcome, preview.Reason = plan.Wait, checked.wait.reason
	default:
		preview.Outcome = plan.Apply
	}
	return preview
}

// peek returns a service's queue, without registering a new one.
func (m *Machine) peek(serviceID string) *serviceQueue {
	return cmp.Or(m.queues[serviceID], &serviceQueue{id: serviceID})
}

func changesOf(r *request, target *events.Desired) (changes []plan.Change) {
	next := &batch{queues: r.queues, members: []*request{r}, target: target}
	for _, q := range next.queues {
		if change, differs := plan.Diff(q.id, q.state, next.targetOf(q)); differs {
			changes = append(changes, change)
		}
	}
	return changes
}

func (m *Machine) overlapsOf(r *request, target *events.Desired) []plan.Overlap {
	var before, others []*events.Desired
	for _, q := range m.queues {
		if slices.Contains(r.queues, q) {
			before = append(before, q.state)
		} else {
			others = append(others, q.state)
		}
	}
	return plan.Overlaps(before, []*events.Desired{target}, others)
}

// unfinishedAhead describes the last pending request that may change the state before this one is applied.
func (r *request) unfinishedAhead() string {
	for _, q := range r.queues {
		if len(q.pending) > 0 {
			return fmt.Sprintf("request %s of service %s, which this plan leaves out", q.pending[len(q.pending)-1].ID, q.id)
		}
	}
	return ""
}
