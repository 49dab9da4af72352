package machine

import (
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// run is one command and the requests that its commit will decide. With members
// it applies them. With none it restores the committed state.
type run struct {
	// lanes holds two lanes for a hand-over: the service's own, then the replaced one's.
	lanes []*lane
	// members take effect if the run succeeds.
	members []*request
	// passengers are withdrawn requests, which are undone if the run succeeds.
	passengers []*request
	target     *events.Desired
	// needs lists the groups that must confirm through at least one agent.
	needs []string

	// groups are those that were sent the command.
	groups   []string
	command  events.Command
	deadline time.Time
	// retryAt is when the next attempt is due, or zero if none is.
	retryAt time.Time
}

func (r *run) home() *lane { return r.lanes[0] }

func (r *run) applies() bool { return len(r.members) > 0 }

func (r *run) exposed() bool {
	return slices.ContainsFunc(r.lanes, func(l *lane) bool { return l.exposed != nil })
}

// targetOf returns the state that the run gives one of its lanes.
func (r *run) targetOf(l *lane) *events.Desired {
	switch {
	case l == r.home():
		return r.target
	case r.applies():
		return nil
	default:
		return l.state
	}
}

// answer returns what an agent last said to the run's command.
func (r *run) answer(agent events.Presence) (_ events.Report, ok bool) {
	if word := r.home().heard[agent.Agent]; word.Revision == r.command.Revision {
		return word.Report, true
	}
	return events.Report{}, false
}

// ownGroups returns the groups that serve the run's services, before or after.
func (r *run) ownGroups() []string {
	groups := union(r.needs, groupsOf(r.target))
	for _, l := range r.lanes {
		groups = union(groups, groupsOf(l.state))
	}
	return groups
}

// reach returns the groups that must be sent the run's command.
func (m *Machine) reach(run *run) []string {
	groups := run.ownGroups()
	for _, l := range run.lanes {
		groups = union(groups, sorted(l.exposed))
	}
	// No agent has seen anything of a group that never had one.
	return without(groups, m.fleet.unknown(groups))
}

func (m *Machine) dispatch(run *run) {
	run.groups = m.reach(run)
	for _, l := range run.lanes {
		l.run = run
		l.expose(run.groups)
	}
	m.routes.reserve(run.home(), locksOf(run.target))

	run.command = m.commandFor(run)
	run.deadline = m.now.Add(m.config.Timeout)
	for _, r := range run.members {
		r.sent = true
	}
	m.attempt(run)
	m.touch(run.home())
}

func (m *Machine) commandFor(run *run) events.Command {
	all := func(asks func(*lbr.Request) bool) bool {
		return run.applies() && !slices.ContainsFunc(run.members, func(r *request) bool { return !asks(r.Body) })
	}
	command := events.Command{
		Target:      m.target(run.home(), run.target),
		SkipCheck:   all(func(body *lbr.Request) bool { return body.NoValidate && body.Action != lbr.Reload }),
		SkipReload:  len(run.passengers) == 0 && all(func(body *lbr.Request) bool { return body.NoReload && body.Action != lbr.Reload }),
		ForceReload: all(func(body *lbr.Request) bool { return body.Action == lbr.Reload }),
	}
	for _, l := range run.lanes[1:] {
		command.Replaced = new(m.target(l, run.targetOf(l)))
	}
	return command
}

func (m *Machine) target(l *lane, state *events.Desired) events.Target {
	m.step++
	revision := events.Revision{Generation: l.generation, Term: m.term, Step: m.step}
	return events.Target{ServiceID: l.id, Revision: revision, State: state}
}

// attempt sends the run's command, and moves its requests through their send and check states.
func (m *Machine) attempt(run *run) {
	for _, r := range slices.Concat(run.members, run.passengers) {
		send, check, message := lbr.PhaseSendApply, lbr.PhaseCheckApply, r.Queued()
		switch {
		case r.canceled:
			send, check, message = lbr.PhaseSendCancel, lbr.PhaseCheckCancel, canceling
		case r.fault != nil:
			send, check, message = lbr.PhaseSendRevert, lbr.PhaseCheckRevert, reverting(r.fault)
		}
		m.announce(r, send, message)
		m.announce(r, check, message)
	}
	m.send(run.home(), run.groups, run.command)
}

// send also asks the groups whose drains the lane waits for, since any answer tells of those.
func (m *Machine) send(l *lane, groups []string, command events.Command) {
	if groups = union(groups, l.awaited); len(groups) > 0 {
		m.effects.Commands = append(m.effects.Commands, Dispatch{groups, command})
	}
	l.resendAt = m.now.Add(resendEvery)
	m.reached(l, l.resendAt)
}

// steer acts on what agents have said to a run, or on their silence.
func (m *Machine) steer(run *run) {
	l := run.home()
	tally := m.tally(run)
	switch {
	case tally.confirmed():
		m.commit(run)
		return
	case m.reached(l, run.deadline):
		m.giveUp(run, tally)
		return
	case tally.silent > 0 || tally.refused == 0:
		if m.reached(l, l.resendAt) {
			m.send(l, run.groups, run.command)
		}
	case len(run.members) > 1:
		m.split(run)
		return
	case tally.missingTemplate > 0 || run.command.Attempt+1 >= m.config.Attempts:
		m.giveUp(run, tally)
		return
	default:
		m.retry(run)
	}
	m.commitAside(run)
}

func (m *Machine) retry(run *run) {
	if run.retryAt.IsZero() {
		const longestDoubling = 10
		run.retryAt = m.now.Add(m.config.Backoff << min(run.command.Attempt, longestDoubling))
	}
	if m.reached(run.home(), run.retryAt) {
		run.retryAt = time.Time{}
		run.command.Attempt++
		m.attempt(run)
		m.reached(run.home(), run.deadline)
	}
}

// split halves a run that was refused, so that in the end only the guilty fail.
func (m *Machine) split(run *run) {
	half := len(run.members) / 2
	for _, part := range [][]*request{run.members[:half], run.members[half:]} {
		m.step++
		for _, r := range part {
			r.part = m.step
		}
	}
	m.abandon(run)
}

func (m *Machine) giveUp(run *run, tally tally) {
	if !run.applies() {
		m.commit(run)
		return
	}
	why := &fault{phase: lbr.PhaseReverted, answers: m.answers(run, tally)}
	switch {
	case tally.shortGroup != "":
		why.reason = noAgents(tally.shortGroup)
	case tally.missingTemplate == len(m.fleet.agents(run.needs, events.Live)) && tally.missingTemplate > 0,
		run.command.ForceReload:
		// No load balancer has taken the request.
		why.phase = lbr.PhaseInvalid
	}
	for _, r := range run.members {
		r.fault = why
		m.withdraw(r)
	}
	m.abandon(run)
}

// abandon drops a run without a commit. Its lanes stay exposed, so another follows.
func (m *Machine) abandon(run *run) {
	for _, l := range run.lanes {
		l.run = nil
		m.touch(l)
	}
}
