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
	// groups are where the calls may be.
	groups []string
	// since is the first revision whose report can tell.
	since    events.Revision
	deadline time.Time
}

func newDrain(r *request, since events.Revision, deadline time.Time) drain {
	outcome, asked := r.decision.Outcome, r.decision.verdict.Groups
	d := drain{left: without(asked, groupsOf(r.home().state)), groups: asked, since: since, deadline: deadline}
	switch {
	case !outcome.Sent, r.Body.Action == lbr.Reload, outcome.Phase == lbr.PhaseRevertFailed, outcome.Phase == lbr.PhaseCancelFailed:
		return drain{}
	case outcome.Phase != lbr.PhaseCompleted:
		d.named = added(r.Body)
	case r.removes():
		d.named, d.all = r.Body.RemoveUpstreams, r.sweeps()
	default:
		d.groups = d.left
	}
	return d
}

// removes reports whether the request takes upstreams away.
func (r *request) removes() bool { return len(r.Body.RemoveUpstreams) > 0 || r.sweeps() }

// sweeps reports whether the request takes upstreams away without naming them.
func (r *request) sweeps() bool {
	return r.Body.Action == lbr.Delete || len(r.Body.ReplaceUpstreams) > 0 || r.Body.ReplaceServiceID != ""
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
		busy := append(m.undrained(r, events.Live), m.undrained(r, events.Leaving)...)
		if len(busy) > 0 && !m.reached(l, r.drain.deadline) {
			m.announceDrain(r)
			l.awaited = union(l.awaited, r.drain.groups)
			continue
		}
		var caveats []string
		if len(busy) > 0 {
			caveats = append(caveats, fmt.Sprintf("the drain deadline of %v passed while %s may still have had calls open",
				m.config.DrainTimeout, agentsNamed(namesOf(busy))))
		}
		for _, agent := range m.undrained(r, events.Lost) {
			caveats = append(caveats, unconfirmed(agent))
		}
		r.reported = true
		r.timeline.add(m.now, r.decision.Phase, "")
		m.effects.Results = append(m.effects.Results, Notice{l.id, result(r, caveats)})
	}
}

// askAboutDrains covers a restart of either side, and a lost report; otherwise
// agents speak up by themselves. An exposed lane has a run to do the asking.
func (m *Machine) askAboutDrains(l *lane) {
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
func (m *Machine) undrained(r *request, liveness events.Liveness) []events.Presence {
	return slices.DeleteFunc(m.fleet.agents(r.drain.groups, liveness), func(agent events.Presence) bool {
		return r.drain.over(r.home().heard[agent.Agent])
	})
}
