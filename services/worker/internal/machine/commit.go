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

// commit is a write in flight, with what is needed once it has been stored.
type commit struct {
	queues []*serviceQueue
	// services holds a record for each of the queues.
	services []record.Service
	// requests holds a request for each of the verdict's outcomes.
	requests []*request
	verdict  record.Verdict
	// revision is that of the batch's command, if one was sent.
	revision events.Revision
	// batchContinues is set for a commit that does not end the queue's batch.
	batchContinues bool
}

// commitBatch ends a batch, whether or not its command was sent.
func (m *Machine) commitBatch(b *batch) {
	c := &commit{queues: b.queues, verdict: record.Verdict{Groups: b.groups}, revision: b.command.Revision}
	if slices.ContainsFunc(b.members, (*request).removes) {
		// An earlier request may have removed the upstreams from a group that is still draining, or has not confirmed it.
		c.verdict.Groups = union(b.groups, b.ownQueue().drainingGroups, b.formerGroups())
	}
	acks := m.countAcks(b)
	c.verdict.Answers, c.verdict.Warnings = m.answers(b, acks), m.batchWarnings(b, acks)
	for _, r := range b.members {
		c.add(r, lbr.PhaseCompleted)
	}
	for _, r := range b.reverts {
		c.add(r, r.finalPhase(acks.confirmed()))
		if r.failure != nil && r.failure.answers != nil {
			c.verdict.FailedApply = r.failure.answers
		}
	}
	reports := b.ownQueue().reports
	for _, q := range b.queues {
		service := record.Service{ID: q.id, Generation: q.generation + 1, State: b.targetOf(q), FormerGroups: q.formerGroups}
		if q == b.ownQueue() {
			service.Rollout = b.rollout
		}
		if b.command.ServiceID != "" {
			service.FormerGroups = m.formerGroups(union(b.groups, b.formerGroups()), service.State, reports, c.revision)
		}
		// The reports are about the first service only.
		reports = nil
		if !q.announced && service.State == nil {
			service.Generation = 0
		}
		c.services = append(c.services, service)
	}
	m.emitCommit(c)
}

// commitUnsent ends the canceled requests that no agent has seen, so that they need not wait for the current batch.
func (m *Machine) commitUnsent(b *batch) {
	q := b.ownQueue()
	if len(q.withdrawn) == 0 {
		return
	}
	free := m.freeOutcomeSlots(q) - len(b.members) - len(b.reverts)
	c := &commit{queues: []*serviceQueue{q}, batchContinues: true}
	for _, r := range q.withdrawn {
		if len(c.requests) >= free {
			break
		}
		if !r.sent && !slices.Contains(b.reverts, r) {
			c.add(r, r.finalPhase(true))
		}
	}
	if len(c.requests) > 0 {
		// The generation must not rise, or agents would take the batch's command to be stale.
		c.services = []record.Service{{ID: q.id, Generation: q.generation, State: q.state, Rollout: q.rollout, FormerGroups: q.formerGroups}}
		m.emitCommit(c)
	}
}

// finalPhase is how a withdrawn request ends.
func (r *request) finalPhase(restored bool) lbr.Phase {
	undone := restored || !r.sent
	switch {
	case r.canceled && undone:
		return lbr.PhaseCanceled
	case r.canceled:
		return lbr.PhaseCancelFailed
	case undone || r.Body.Action == lbr.Reload:
		return r.failure.phase
	default:
		return lbr.PhaseRevertFailed
	}
}

func (c *commit) add(r *request, phase lbr.Phase) {
	outcome := record.Outcome{RequestID: r.ID, Sequence: r.Sequence, Phase: phase, Sent: r.sent}
	if r.failure != nil {
		outcome.Reason = shorten(r.failure.reason, outcomeBytes/2)
	}
	if phase == lbr.PhaseCompleted {
		outcome.Warnings = r.warnings
	}
	r.decided = true
	c.requests, c.verdict.Outcomes = append(c.requests, r), append(c.verdict.Outcomes, outcome)
}

func (m *Machine) emitCommit(c *commit) {
	kept := set[events.Route]{}
	var change record.Commit
	for i, q := range c.queues {
		q.committing = c
		service := c.services[i]
		service.Verdicts = q.pendingVerdicts()
		if i == 0 && len(c.requests) > 0 {
			service.Verdicts = append(service.Verdicts, c.verdict)
		}
		change.Services = append(change.Services, service)

		for _, route := range locksOf(service.State) {
			kept.add(route)
			if m.routes.locked[route] != q {
				change.Lock = append(change.Lock, record.Lock{Route: route, ServiceID: q.id})
			}
		}
	}
	for _, q := range c.queues {
		for _, route := range locksOf(q.state) {
			if !kept.has(route) {
				change.Unlock = append(change.Unlock, route)
			}
		}
	}
	m.effects.Commits = append(m.effects.Commits, change)
}

// pendingVerdicts returns the outcomes that must stay in the record, since their results are not stored yet.
func (q *serviceQueue) pendingVerdicts() []record.Verdict {
	var verdicts []record.Verdict
	indexes := map[*batchResult]int{}
	for _, r := range q.decided {
		index, ok := indexes[r.decision.batchResult]
		if !ok {
			index, indexes[r.decision.batchResult] = len(verdicts), len(verdicts)
			verdicts = append(verdicts, r.decision.batchResult.Verdict)
		}
		verdicts[index].Outcomes = append(verdicts[index].Outcomes, r.decision.Outcome)
	}
	return verdicts
}

// freeOutcomeSlots is how many more outcomes fit in the service's record.
func (m *Machine) freeOutcomeSlots(q *serviceQueue) int {
	free := max(m.maxVerdictBytes(), outcomeBytes)
	for i, r := range q.decided {
		free -= r.decision.bytes
		if i == 0 || r.decision.batchResult != q.decided[i-1].decision.batchResult {
			free -= r.decision.batchResult.bytes
		}
	}
	return max(free/outcomeBytes, 0)
}

// Committed tells the machine that a commit has been stored.
func (m *Machine) Committed(now time.Time, stored record.Commit) {
	c := m.queues[stored.Services[0].ID].committing
	for i, q := range c.queues {
		q.committing = nil
		m.schedule(q)
		if c.batchContinues {
			continue
		}
		m.setCommitted(q, c.services[i])
		if i == 0 && c.revision != (events.Revision{}) {
			q.committedSince = c.revision
		}
		q.batch, q.dirtyGroups = nil, nil
		m.scheduleWaiters(q)
	}
	batchResult := newBatchResult(c.verdict)
	for i, r := range c.requests {
		for _, q := range r.queues {
			wasPending := q.pending.remove(r)
			if !wasPending {
				q.withdrawn = remove(q.withdrawn, r)
			}
		}
		m.index.unclaim(r)
		m.decide(r, newDecision(c.verdict.Outcomes[i], batchResult), c.revision, now)
	}
}

func (m *Machine) setCommitted(q *serviceQueue, service record.Service) {
	m.routes.commit(q, service.State)
	m.index.commit(q, service.State)
	q.generation, q.state, q.rollout, q.announced = service.Generation, service.State, service.Rollout, !service.Blank()
	if q.state == nil {
		// Agents may have had commands that start from the expiry, if the record was about to be erased.
		q.generation = max(q.generation, m.expiry.Below)
	}
	q.committedSince, q.formerGroups = events.Revision{Generation: service.Generation}, service.FormerGroups
}

// decide gives a request its committed outcome, which agents serve from the given revision on.
func (m *Machine) decide(r *request, decision decision, since events.Revision, now time.Time) {
	r.decided, r.decision = true, decision
	r.drain = newDrain(r, since, now.Add(m.config.DrainTimeout))
	q := r.ownQueue()
	q.decided = append(q.decided, r)
	m.schedule(q)
}
