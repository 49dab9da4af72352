package machine

import (
	"fmt"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// drain describes the calls that must end before a decided request gets its result.
type drain struct {
	// named are upstreams that the scheduler may kill once it has the result.
	named []lbr.Upstream
	// all is set if the scheduler may kill any upstream that has left the service.
	all bool
	// host is set if all calls to upstreams on it must end, even to those that are no longer listed.
	host string
	// completedRemoval is set if the request has taken effect, and removes upstreams.
	completedRemoval bool
	// left are the groups that no longer serve the service, where every call must end.
	left []string
	// groups are the groups that may have such calls.
	groups []string
	// since is the first revision whose reports show the drain.
	since    events.Revision
	deadline time.Time
}

func newDrain(r *request, since events.Revision, deadline time.Time) drain {
	outcome, asked := r.decision.Outcome, r.decision.batchResult.Groups
	d := drain{left: without(asked, groupsOf(r.ownQueue().state)), groups: asked, since: since, deadline: deadline}
	switch {
	case !outcome.Sent, r.Body.Action == lbr.Reload, outcome.Phase == lbr.PhaseRevertFailed, outcome.Phase == lbr.PhaseCancelFailed:
		return drain{}
	case outcome.Phase != lbr.PhaseCompleted:
		d.named = added(r.Body)
	case r.removes():
		d.named, d.all, d.completedRemoval = r.takenOutOfService(), r.removesUnnamed(), true
		d.host = r.Body.DrainHost
	default:
		d.groups = d.left
	}
	return d
}

// removes reports whether the request removes upstreams, or takes them out of service.
func (r *request) removes() bool {
	out := func(u lbr.Upstream) bool { return !u.InService() }
	return len(r.Body.RemoveUpstreams) > 0 || r.removesUnnamed() || r.Body.DrainHost != "" || slices.ContainsFunc(added(r.Body), out)
}

// takenOutOfService returns the upstreams that a committed request has named as getting no more calls.
func (r *request) takenOutOfService() []lbr.Upstream {
	if host := r.Body.DrainHost; host != "" {
		return slices.DeleteFunc(slices.Clone(upstreamsOf(r.ownQueue().state)), func(u lbr.Upstream) bool { return !isOn(host, u) })
	}
	return append(slices.DeleteFunc(slices.Clone(added(r.Body)), lbr.Upstream.InService), r.Body.RemoveUpstreams...)
}

// removesUnnamed reports whether the request may remove upstreams that it does not list.
func (r *request) removesUnnamed() bool {
	return r.Body.Action == lbr.Delete || len(r.Body.ReplaceUpstreams) > 0 || r.Body.ReplaceServiceID != ""
}

// finished reports whether an agent's report shows that all of the drain's calls have ended.
func (d drain) finished(last lastReport) bool {
	return last.confirmed.Compare(d.since) >= 0 && len(d.awaited(last)) == 0
}

// awaited returns the addresses in an agent's report whose calls the drain waits for.
func (d drain) awaited(last lastReport) (addresses []string) {
	if d.all || slices.Contains(d.left, last.Agent.Group) {
		return last.Draining
	}
	for _, upstream := range d.named {
		if last.draining.has(upstream.Address) {
			addresses = append(addresses, upstream.Address)
		}
	}
	for _, address := range last.Draining {
		if d.host != "" && hostport.OnHost(d.host, address) {
			addresses = append(addresses, address)
		}
	}
	return union(addresses)
}

// emitResults emits the result of each decided request whose upstreams have drained. The result
// waits for the drain, because the scheduler then kills the upstreams. Later requests proceed.
func (m *Machine) emitResults(q *serviceQueue) {
	q.drainingGroups = nil
	for _, r := range q.decided {
		if r.resultEmitted {
			continue
		}
		undrained := append(m.undrained(r, r.drain.groups, events.Live), m.undrained(r, r.drain.groups, events.Leaving)...)
		if len(undrained) > 0 && !m.reached(r.drain.deadline) {
			m.setTimer(q, r.drain.deadline)
			m.explainDrain(r, undrained)
			q.drainingGroups = union(q.drainingGroups, r.drain.groups)
			continue
		}
		var warnings []string
		if len(undrained) > 0 {
			warnings = append(warnings, fmt.Sprintf("the drain deadline of %v passed while %s may still have had calls open",
				m.config.DrainTimeout, agentsNamed(textsOf(undrained, nameOf))))
		}
		warnings = append(warnings, unconfirmedWarnings(m.unconfirmedAgents(r))...)
		r.resultEmitted = true
		r.timeline.add(m.now, r.decision.Phase, "")
		m.effects.Results = append(m.effects.Results, ServiceResponse{q.id, result(r, warnings)})
	}
}

// pollDrains asks agents to report again. They report a drain's end without being asked, so this
// is only for a restart or a lost report. A dirty queue is skipped, since its next batch asks.
func (m *Machine) pollDrains(q *serviceQueue) {
	if len(q.drainingGroups) == 0 || !q.free() || q.dirtyGroups != nil {
		return
	}
	m.setTimer(q, q.resendAt)
	if m.reached(q.resendAt) {
		m.send(q, nil, events.Command{Target: m.target(q, q.rollout.Over(q.state))})
	}
}

func (m *Machine) explainDrain(r *request, undrained []events.Presence) {
	if m.reached(r.explainAt) {
		r.explainAt = m.now.Add(explainEvery)
		m.setWait(r, drainPhase(r), "", m.drainWait(r, undrained))
	}
	m.setTimer(r.ownQueue(), r.explainAt)
}

func drainPhase(r *request) lbr.Phase {
	switch r.decision.Phase {
	case lbr.PhaseCompleted:
		return lbr.PhaseCheckApply
	case lbr.PhaseCanceled, lbr.PhaseCancelFailed:
		return lbr.PhaseCheckCancel
	default:
		return lbr.PhaseCheckRevert
	}
}

// undrained returns the groups' agents that have, or may have, calls to upstreams that the request removed.
func (m *Machine) undrained(r *request, groups []string, liveness events.Liveness) []events.Presence {
	return slices.DeleteFunc(m.fleet.agents(groups, liveness), func(agent events.Presence) bool {
		return r.drain.finished(r.ownQueue().reports[agent.Agent])
	})
}
