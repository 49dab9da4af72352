package machine

import (
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// outcomeBytes bounds the size of one outcome in a record: an id and a reason.
const outcomeBytes = 4 << 10

// commit is a write in flight, and what follows once it has been stored.
type commit struct {
	lanes []*lane
	// services holds a record for each of the lanes.
	services []record.Service
	// requests holds a request for each of the verdict's outcomes.
	requests []*request
	verdict  record.Verdict
	// revision is that of the run's command, if one was sent.
	revision events.Revision
	// aside is set when the lane's run goes on.
	aside bool
}

// commit ends a run, which may never have been sent.
func (m *Machine) commit(run *run) {
	c := &commit{lanes: run.lanes, verdict: record.Verdict{Groups: run.groups}, revision: run.command.Revision}
	if slices.ContainsFunc(run.members, (*request).removes) {
		// An earlier request may have taken the upstreams out of a group, and be waiting there still.
		c.verdict.Groups = union(run.groups, run.home().awaited)
	}
	tally := m.tally(run)
	c.verdict.Answers, c.verdict.Warnings = m.answers(run, tally), m.caveats(run, tally)
	for _, r := range run.members {
		c.add(r, lbr.PhaseCompleted)
	}
	for _, r := range run.passengers {
		c.add(r, r.ending(tally.confirmed()))
		if r.fault != nil && r.fault.answers != nil {
			c.verdict.FailedApply = r.fault.answers
		}
	}
	for _, l := range run.lanes {
		c.services = append(c.services, record.Service{ID: l.id, Generation: l.generation + 1, State: run.targetOf(l)})
	}
	m.write(c)
}

// commitAside ends the canceled requests that no agent has seen, so that they
// need not wait for a run that they have no part in.
func (m *Machine) commitAside(run *run) {
	l := run.home()
	if len(l.withdrawn) == 0 {
		return
	}
	room := m.room(l) - len(run.members) - len(run.passengers)
	c := &commit{lanes: []*lane{l}, aside: true}
	for _, r := range l.withdrawn {
		if len(c.requests) >= room {
			break
		}
		if !r.sent && !slices.Contains(run.passengers, r) {
			c.add(r, r.ending(true))
		}
	}
	if len(c.requests) > 0 {
		// The generation stays, or agents would drop the run's command for this record.
		c.services = []record.Service{{ID: l.id, Generation: l.generation, State: l.state}}
		m.write(c)
	}
}

// ending is the final phase of a withdrawn request.
func (r *request) ending(restored bool) lbr.Phase {
	undone := restored || !r.sent
	switch {
	case r.canceled && undone:
		return lbr.PhaseCanceled
	case r.canceled:
		return lbr.PhaseCancelFailed
	case undone || r.Body.Action == lbr.Reload:
		return r.fault.phase
	default:
		return lbr.PhaseRevertFailed
	}
}

func (c *commit) add(r *request, phase lbr.Phase) {
	outcome := record.Outcome{RequestID: r.ID, Sequence: r.Sequence, Phase: phase, Sent: r.sent}
	if r.fault != nil {
		outcome.Reason = shorten(r.fault.reason, outcomeBytes/2)
	}
	if phase == lbr.PhaseCompleted {
		outcome.Warnings = r.warnings
	}
	r.decided = true
	c.requests, c.verdict.Outcomes = append(c.requests, r), append(c.verdict.Outcomes, outcome)
}

func (m *Machine) write(c *commit) {
	kept := set[events.Route]{}
	var change record.Commit
	for i, l := range c.lanes {
		l.storing = c
		service := c.services[i]
		service.Verdicts = l.openVerdicts()
		if i == 0 && len(c.requests) > 0 {
			service.Verdicts = append(service.Verdicts, c.verdict)
		}
		change.Services = append(change.Services, service)

		for _, route := range locksOf(service.State) {
			kept.add(route)
			if m.routes.locked[route] != l {
				change.Lock = append(change.Lock, record.Lock{Route: route, ServiceID: l.id})
			}
		}
	}
	for _, l := range c.lanes {
		for _, route := range locksOf(l.state) {
			if !kept.has(route) {
				change.Unlock = append(change.Unlock, route)
			}
		}
	}
	m.effects.Commits = append(m.effects.Commits, change)
}

// openVerdicts returns the outcomes that the record must go on carrying, since
// their results are not stored yet.
func (l *lane) openVerdicts() []record.Verdict {
	var verdicts []record.Verdict
	places := map[*verdict]int{}
	for _, r := range l.decided {
		place, ok := places[r.decision.verdict]
		if !ok {
			place, places[r.decision.verdict] = len(verdicts), len(verdicts)
			verdicts = append(verdicts, r.decision.verdict.Verdict)
		}
		verdicts[place].Outcomes = append(verdicts[place].Outcomes, r.decision.Outcome)
	}
	return verdicts
}

// room is how many more outcomes fit in the lane's record.
func (m *Machine) room(l *lane) int {
	free := max(m.maxVerdictBytes(), outcomeBytes)
	for i, r := range l.decided {
		free -= r.decision.bytes
		if i == 0 || r.decision.verdict != l.decided[i-1].decision.verdict {
			free -= r.decision.verdict.bytes
		}
	}
	return max(free/outcomeBytes, 0)
}

// Committed says that a commit has been stored.
func (m *Machine) Committed(now time.Time, stored record.Commit) {
	c := m.lanes[stored.Services[0].ID].storing
	for i, l := range c.lanes {
		l.storing = nil
		m.touch(l)
		if c.aside {
			continue
		}
		m.store(l, c.services[i])
		l.run, l.exposed = nil, nil
		m.wakeFollowers(l)
	}
	verdict := newVerdict(c.verdict)
	for i, r := range c.requests {
		for _, l := range r.lanes {
			if !l.queue.remove(r) {
				l.withdrawn = remove(l.withdrawn, r)
			}
		}
		m.index.unclaim(r)
		m.decide(r, newDecision(c.verdict.Outcomes[i], verdict), c.revision, now)
	}
}

func (m *Machine) store(l *lane, service record.Service) {
	m.routes.commit(l, service.State)
	m.index.commit(l, service.State)
	l.generation, l.state = service.Generation, service.State
}

// decide takes up a stored outcome, which agents serve from the given revision on.
func (m *Machine) decide(r *request, decision decision, since events.Revision, now time.Time) {
	r.decided, r.decision = true, decision
	r.drain = newDrain(r, since, now.Add(m.config.DrainTimeout))
	l := r.home()
	l.decided = append(l.decided, r)
	m.touch(l)
}
