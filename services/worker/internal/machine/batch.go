package machine

import (
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// batch is one command, and the requests that its commit will decide. A batch
// with members applies them. One without members restores the committed state, or takes a step of a rollout.
type batch struct {
	// queues is the same as for a request: two for a replacement, otherwise one.
	queues []*serviceQueue
	// members take effect if the batch succeeds.
	members []*request
	// reverts are withdrawn requests, which are undone if the batch succeeds.
	reverts []*request
	target  *events.Desired
	// rollout is the split that agents serve over the target, and stepOf its request if the batch is what takes that step.
	rollout *record.Rollout
	stepOf  *request
	// requiredGroups must each confirm the command through at least one agent, unless [fleet.needed] leaves them out.
	requiredGroups []string

	// groups are those that were sent the command.
	groups   []string
	command  events.Command
	deadline time.Time
	// retryAt is when the next attempt is due, or zero if none is.
	retryAt time.Time
	// explainAt is when its requests next say what they wait for.
	explainAt time.Time
}

func (b *batch) ownQueue() *serviceQueue { return b.queues[0] }

func (b *batch) applies() bool { return len(b.members) > 0 }

// requests returns those whose phases follow the batch.
func (b *batch) requests() []*request {
	if b.stepOf != nil {
		return []*request{b.stepOf}
	}
	return slices.Concat(b.members, b.reverts)
}

func (b *batch) onlyRemoves() bool {
	return b.stepOf == nil && !slices.ContainsFunc(b.members, func(r *request) bool { return !r.isRemoval() })
}

// formerGroups covers both services of a replacement, because the upstreams of one may move to the other.
func (b *batch) formerGroups() (groups []string) {
	for _, q := range b.queues {
		groups = union(groups, q.formerGroups)
	}
	return groups
}

func (b *batch) dirty() bool {
	return slices.ContainsFunc(b.queues, func(q *serviceQueue) bool { return q.dirtyGroups != nil })
}

// targetOf returns the state that the batch gives one of its services.
func (b *batch) targetOf(q *serviceQueue) *events.Desired {
	switch {
	case q == b.ownQueue():
		return b.target
	case b.applies():
		return nil
	default:
		return q.state
	}
}

// answer returns an agent's last report on the batch's command.
func (b *batch) answer(agent events.Presence) (_ events.Report, ok bool) {
	if last := b.ownQueue().reports[agent.Agent]; last.Revision == b.command.Revision {
		return last.Report, true
	}
	return events.Report{}, false
}

// ownGroups returns the groups that serve the batch's services, before or after it.
func (b *batch) ownGroups() []string {
	groups := union(b.requiredGroups, groupsOf(b.target))
	for _, q := range b.queues {
		groups = union(groups, groupsOf(q.state))
	}
	return groups
}

// recipients returns the groups that must be sent the batch's command.
func (m *Machine) recipients(b *batch) []string {
	groups := b.ownGroups()
	for _, q := range b.queues {
		groups = union(groups, slices.Collect(maps.Keys(q.dirtyGroups)))
	}
	// A group that never had an agent has nothing to revert.
	return without(groups, m.fleet.unknown(groups))
}

func (m *Machine) dispatch(b *batch) {
	b.groups = m.recipients(b)
	for _, q := range b.queues {
		q.batch = b
		q.markDirty(b.groups)
	}
	m.routes.reserve(b.ownQueue(), locksOf(b.target))

	b.command = m.commandFor(b)
	b.deadline, b.explainAt = m.now.Add(m.config.Timeout), m.now.Add(explainEvery)
	for _, r := range b.members {
		r.sent = true
	}
	if b.stepOf != nil {
		b.stepOf.sent = true
	}
	m.attempt(b)
	m.schedule(b.ownQueue())
}

func (m *Machine) commandFor(b *batch) events.Command {
	all := func(asks func(*lbr.Request) bool) bool {
		return b.applies() && !slices.ContainsFunc(b.members, func(r *request) bool { return !asks(r.Body) })
	}
	command := events.Command{
		Target:      m.target(b.ownQueue(), b.rollout.Over(b.target)),
		SkipCheck:   all(func(body *lbr.Request) bool { return body.NoValidate && body.Action != lbr.Reload }),
		SkipReload:  len(b.reverts) == 0 && all(func(body *lbr.Request) bool { return body.NoReload && body.Action != lbr.Reload }),
		ForceReload: all(func(body *lbr.Request) bool { return body.Action == lbr.Reload }),
	}
	for _, q := range b.queues[1:] {
		command.Replaced = new(m.target(q, b.targetOf(q)))
	}
	return command
}

func (m *Machine) target(q *serviceQueue, state *events.Desired) events.Target {
	m.step++
	revision := events.Revision{Generation: q.generation, Term: m.term, Step: m.step}
	return events.Target{ServiceID: q.id, Revision: revision, State: state}
}

// attempt sends the batch's command, and moves its requests through their send and check phases.
func (m *Machine) attempt(b *batch) {
	for _, r := range b.requests() {
		send, check, note := lbr.PhaseSendApply, lbr.PhaseCheckApply, ""
		switch {
		case r.canceled:
			send, check = lbr.PhaseSendCancel, lbr.PhaseCheckCancel
		case r.failure != nil:
			send, check, note = lbr.PhaseSendRevert, lbr.PhaseCheckRevert, reverting(r.failure)
		case r == b.stepOf:
			note = r.opening()
		}
		m.setPhase(r, send, note)
		m.setPhase(r, check, note)
	}
	m.send(b.ownQueue(), b.groups, b.command)
}

// send also sends to the draining and former groups, since every report lists the upstreams that are draining.
func (m *Machine) send(q *serviceQueue, groups []string, command events.Command) {
	groups = union(groups, q.drainingGroups, q.formerGroups)
	if len(groups) > 0 {
		m.effects.Commands = append(m.effects.Commands, GroupCommand{groups, command})
	}
	q.resendAt = m.now.Add(resendEvery)
	m.setTimer(q, q.resendAt)
}

// stepBatch commits, fails, splits or retries a batch, according to the agents' reports and its timers.
func (m *Machine) stepBatch(b *batch) {
	q := b.ownQueue()
	acks := m.countAcks(b)
	if acks.confirmed() {
		m.commitBatch(b)
		return
	}
	m.setTimer(q, b.deadline)
	switch {
	case m.reached(b.deadline):
		m.failBatch(b, acks)
		return
	case len(acks.silent) > 0 || acks.refused == 0:
		m.setTimer(q, q.resendAt)
		if m.reached(q.resendAt) {
			m.send(q, b.groups, b.command)
		}
		m.explainBatch(b, acks)
	case len(b.members) > 1:
		m.split(b)
		return
	case acks.missingTemplate > 0 || b.command.Attempt+1 >= m.config.Attempts:
		m.failBatch(b, acks)
		return
	default:
		m.retry(b)
	}
	m.commitUnsent(b)
}

func (m *Machine) retry(b *batch) {
	if b.retryAt.IsZero() {
		const longestDoubling = 10
		b.retryAt = m.now.Add(m.config.Backoff << min(b.command.Attempt, longestDoubling))
	}
	m.setTimer(b.ownQueue(), b.retryAt)
	if m.reached(b.retryAt) {
		b.retryAt = time.Time{}
		b.command.Attempt++
		m.attempt(b)
	}
}

// split halves a batch that was refused, so that in the end only the request that caused it fails.
func (m *Machine) split(b *batch) {
	half := len(b.members) / 2
	for _, members := range [][]*request{b.members[:half], b.members[half:]} {
		m.step++
		for _, r := range members {
			r.splitID = m.step
		}
	}
	m.abandon(b)
}

func (m *Machine) failBatch(b *batch, acks ackCount) {
	splitAtFault := b.splitMayBeAtFault(acks)
	if !b.applies() && !splitAtFault {
		m.commitBatch(b)
		return
	}
	cause := &failure{phase: lbr.PhaseReverted, answers: m.answers(b, acks)}
	if acks.groupBelowMinimum != "" {
		cause.reason = noAgents(acks.groupBelowMinimum)
	}
	if splitAtFault {
		// The batch's other requests are tried again without it.
		if r := m.requests[b.rollout.RequestID]; !r.withdrawn() {
			m.failRollout(r, cause)
		}
		m.abandon(b)
		return
	}
	switch {
	case acks.groupBelowMinimum != "":
	case acks.missingTemplate == len(m.fleet.agents(b.requiredGroups, events.Live)) && acks.missingTemplate > 0,
		b.command.ForceReload:
		// No load balancer has applied the request.
		cause.phase = lbr.PhaseInvalid
	}
	emptied := acks.groupBelowMinimum != "" && !m.fleet.hasLive(acks.groupBelowMinimum)
	for _, r := range b.members {
		if emptied && r.isRemoval() {
			// It does not need that group, and follows in a batch of its own.
			continue
		}
		r.failure = cause
		m.withdraw(r)
	}
	m.abandon(b)
}

// abandon drops a batch without a commit. Its groups stay dirty, so another batch follows.
func (m *Machine) abandon(b *batch) {
	for _, q := range b.queues {
		q.batch = nil
		m.schedule(q)
	}
}
