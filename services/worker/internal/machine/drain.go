package machine

import (
	"fmt"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// release reports each decided request whose upstreams have drained. The
// scheduler kills them on that word, so it is the word that waits, not the lane.
func (m *Machine) release(l *lane) {
	var awaited []string
	for _, r := range l.decided {
		if r.reported {
			continue
		}
		busy := m.undrained(r, events.Live)
		if len(busy) > 0 && !m.reached(l, r.drainBy) {
			m.announceDrain(r)
			awaited = union(awaited, r.decision.verdict.Groups)
			continue
		}
		var caveats []string
		if len(busy) > 0 {
			caveats = append(caveats, fmt.Sprintf("the drain deadline of %v passed while %s still had calls open",
				m.config.DrainTimeout, agentsNamed(namesOf(busy))))
		}
		for _, agent := range m.undrained(r, events.Lost) {
			caveats = append(caveats, unconfirmed(agent))
		}
		r.reported = true
		m.effects.Results = append(m.effects.Results, Notice{l.id, result(r, caveats)})
	}
	// Agents speak up by themselves when a drain ends. Asking covers a restart of
	// either side, and a lost report.
	if len(awaited) > 0 && l.free() && m.reached(l, l.resendAt) {
		m.send(l, awaited, events.Command{Target: m.target(l, l.state)})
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
func (m *Machine) undrained(r *request, liveness events.Liveness) []events.Presence {
	named, everything := takenAway(r)
	if len(named) == 0 && !everything {
		return nil
	}
	l, asked := r.home(), r.decision.verdict.Groups
	groups := setOf(asked...)
	for agent := range l.draining {
		groups.add(agent.Group)
	}
	return slices.DeleteFunc(m.fleet.agents(sorted(groups), liveness), func(agent events.Presence) bool {
		draining, heard := l.draining[agent.Agent]
		switch {
		case !heard:
			return !slices.Contains(asked, agent.Agent.Group)
		case everything:
			return len(draining) == 0
		default:
			return !slices.ContainsFunc(named, func(upstream lbr.Upstream) bool { return draining.has(upstream.Address) })
		}
	})
}

// takenAway returns the upstreams that the scheduler may kill once it has the
// request's outcome, unless that is everything that has left the service.
func takenAway(r *request) (named []lbr.Upstream, everything bool) {
	switch body := r.Body; {
	case r.decision.Phase == lbr.PhaseCompleted:
		return body.RemoveUpstreams, body.Action == lbr.Delete || len(body.ReplaceUpstreams) > 0 || body.ReplaceServiceID != ""
	case r.decision.Sent && r.decision.Phase != lbr.PhaseRevertFailed && r.decision.Phase != lbr.PhaseCancelFailed:
		return added(body), false
	default:
		return nil, false
	}
}
