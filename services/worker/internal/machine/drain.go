package machine

import (
	"fmt"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// drain is the calls that must end before a decided request is reported.
type drain struct {
	// named are upstreams that the scheduler may kill once it has the outcome.
	named []lbr.Upstream
	// all is set when that may be any upstream that has left the service.
	all bool
	// left are the groups that no longer serve the service, where every call must end.
	left []string
	// since is the first revision whose report can tell.
	since    events.Revision
	deadline time.Time
}

func newDrain(r *request, since events.Revision, deadline time.Time) drain {
	body, outcome := r.Body, r.decision.Outcome
	d := drain{left: without(r.decision.verdict.Groups, groupsOf(r.home().state)), since: since, deadline: deadline}
	switch {
	case !outcome.Sent, body.Action == lbr.Reload, outcome.Phase == lbr.PhaseRevertFailed, outcome.Phase == lbr.PhaseCancelFailed:
		return drain{}
	case outcome.Phase != lbr.PhaseCompleted:
		d.named = added(body)
	default:
		d.named = body.RemoveUpstreams
		d.all = body.Action == lbr.Delete || len(body.ReplaceUpstreams) > 0 || body.ReplaceServiceID != ""
	}
	return d
}

// over reports whether an agent's word rules out all of the drain's calls.
func (d drain) over(last word) bool {
	switch {
	case last.confirmed.Compare(d.since) < 0:
		return false
	case d.all || slices.Contains(d.left, last.Agent.Group):
		return len(last.draining) == 0
	default:
		return !slices.ContainsFunc(d.named, func(upstream lbr.Upstream) bool { return last.draining.has(upstream.Address) })
	}
}

// release reports each decided request whose upstreams have drained. The
// scheduler kills them on that word, so it is the word that waits, not the lane.
func (m *Machine) release(l *lane) {
	l.awaited = nil
	for _, r := range l.decided {
		if r.reported {
			continue
		}
		groups := r.drain.left
		if r.drain.all || len(r.drain.named) > 0 {
			// An earlier request may have taken the upstreams out of a group, and be waiting there still.
			groups = union(r.decision.verdict.Groups, l.awaited)
		}
		busy := m.undrained(r, groups, events.Live)
		if len(busy) > 0 && !m.reached(l, r.drain.deadline) {
			m.announceDrain(r)
			l.awaited = union(l.awaited, groups)
			continue
		}
		var caveats []string
		if len(busy) > 0 {
			caveats = append(caveats, fmt.Sprintf("the drain deadline of %v passed while %s may still have had calls open",
				m.config.DrainTimeout, agentsNamed(namesOf(busy))))
		}
		for _, agent := range m.undrained(r, groups, events.Lost) {
			caveats = append(caveats, unconfirmed(agent))
		}
		r.reported = true
		m.effects.Results = append(m.effects.Results, Notice{l.id, result(r, caveats)})
	}
	// Agents speak up by themselves when a drain ends. Asking covers a restart of
	// either side, and a lost report. An exposed lane has a run to do the asking.
	if len(l.awaited) > 0 && l.free() && l.exposed == nil && m.reached(l, l.resendAt) {
		m.send(l, nil, events.Command{Target: m.target(l, l.state)})
	}
}

func (m *Machine) announceDrain(r *request) {
	phase := lbr.PhaseCheckRevert
	switch r.decision.Phase {
	case lbr.PhaseCompleted:
		phase = lbr.PhaseCheckApply
	case lbr.PhaseCanceled, lbr.PhaseCancelFailed:
		phase = lbr.PhaseCheckCancel
	default:
	}
	m.announce(r, phase, "Waiting for calls to removed upstreams to finish")
}

// undrained returns the agents that have, or may have, calls to upstreams that the request took away.
func (m *Machine) undrained(r *request, groups []string, liveness events.Liveness) []events.Presence {
	return slices.DeleteFunc(m.fleet.agents(groups, liveness), func(agent events.Presence) bool {
		return r.drain.over(r.home().heard[agent.Agent])
	})
}
