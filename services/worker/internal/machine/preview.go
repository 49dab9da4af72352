package machine

import (
	"fmt"
	"math"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// Preview puts a request through the checks and the draft that it would meet
// if it came now, and leaves no trace of it.
func (m *Machine) Preview(now time.Time, stored record.Request) plan.Plan {
	m.now, stored.Sequence = now, math.MaxUint64
	r := &request{Request: stored, arrived: now, lanes: []*lane{m.peek(stored.ServiceID)}}
	if id := r.Body.ReplaceServiceID; id != "" {
		r.lanes = append(r.lanes, m.peek(id))
	}

	d := newDraft(r.home().state)
	ruling := m.check(r, d)
	var preview plan.Plan
	// A conflict is easier to understand beside the change that runs into it.
	if ruling.fault == nil || len(ruling.conflicts) > 0 {
		d.apply(r, ruling.definition)
		if ruling.fault == nil {
			ruling.fault = m.checkSize(r, d)
		}
		preview.Changes = changesOf(r, d.state())
	}
	for _, c := range ruling.conflicts {
		preview.Conflicts = append(preview.Conflicts, plan.Conflict{Route: c.route, Owner: c.owner.id})
	}
	preview.Warnings = ruling.warnings

	switch behind := r.unfinishedAhead(); {
	case ruling.fault != nil:
		preview.Outcome, preview.Reason = plan.Refuse, ruling.fault.reason
		if behind != "" {
			preview.Warnings = append(preview.Warnings, "it would come after "+behind)
		}
	case behind != "":
		preview.Outcome, preview.Reason = plan.Wait, "Waiting for "+behind
	case ruling.wait != "":
		preview.Outcome, preview.Reason = plan.Wait, ruling.wait
	default:
		preview.Outcome = plan.Apply
	}
	return preview
}

// peek returns a service's lane without making one.
func (m *Machine) peek(serviceID string) *lane {
	if l := m.lanes[serviceID]; l != nil {
		return l
	}
	return &lane{id: serviceID}
}

func changesOf(r *request, target *events.Desired) (changes []plan.Change) {
	next := &run{lanes: r.lanes, members: []*request{r}, target: target}
	for _, l := range next.lanes {
		if change, differs := plan.Diff(l.id, l.state, next.targetOf(l)); differs {
			changes = append(changes, change)
		}
	}
	return changes
}

// unfinishedAhead tells of requests that may change the state before this one's turn.
func (r *request) unfinishedAhead() string {
	for _, l := range r.lanes {
		if len(l.queue) > 0 {
			return fmt.Sprintf("request %s of service %s, which this plan leaves out", l.queue[len(l.queue)-1].ID, l.id)
		}
	}
	return ""
}
