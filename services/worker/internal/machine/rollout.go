package machine

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/rollout"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/feature"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// rolloutProgress is how far a request's rollout has come.
//
// Each step is a batch with no members, whose commit stores the step's split beside the unchanged state. Any other batch
// carries the stored step along. The request joins a batch only after its last step, and that commit drops the split.
type rolloutProgress struct {
	options lbr.Rollout
	steps   []lbr.RolloutStep
	// step is the index of the step that is being watched, or is about to be sent.
	step     int
	evidence *rollout.Evidence
	// newRoutes is set if the request changes the service's routes, which it does only after the last step.
	newRoutes bool
	// ended is set once no step is left, and warning then says what was not judged.
	ended   bool
	warning string
}

// newRollout repeats the stored step of a request that an earlier worker was rolling out.
func newRollout(r *request, options lbr.Rollout) *rolloutProgress {
	p := &rolloutProgress{options: options}
	for _, percent := range options.Steps {
		p.steps = append(p.steps, lbr.RolloutStep{Percent: percent, State: lbr.StepPending})
	}
	if stored := r.ownQueue().rollout; r.isBeingRolledOut() && stored.Step < len(p.steps) {
		p.step = stored.Step
		copy(p.steps[:p.step], stored.Steps)
	}
	p.evidence = rollout.NewEvidence(options, p.step)
	return p
}

// isBeingRolledOut reports whether a step of the request is stored.
func (r *request) isBeingRolledOut() bool {
	stored := r.ownQueue().rollout
	return stored != nil && stored.Sequence == r.Sequence
}

// stepIsDue reports whether the request waits for a step that is not stored yet.
func (r *request) stepIsDue() bool {
	return r.rollout != nil && !r.rollout.ended && (!r.isBeingRolledOut() || r.ownQueue().rollout.Step != r.rollout.step)
}

// end gives the current step its last state, and skips the rest.
func (p *rolloutProgress) end(state lbr.StepState) {
	if p.ended {
		return
	}
	p.updateFigures()
	p.ended, p.steps[p.step].State = true, state
	for i := p.step + 1; i < len(p.steps); i++ {
		p.steps[i].State = lbr.StepSkipped
	}
}

func (p *rolloutProgress) updateFigures() {
	if step := &p.steps[p.step]; step.State == lbr.StepWatching {
		step.New, step.Old = p.evidence.New, p.evidence.Old
	}
}

// Promote skips what is left of a request's rollout.
func (m *Machine) Promote(requestID string) {
	if r := m.requests[requestID]; r != nil && !r.decided {
		r.promoted = true
		m.schedule(r.ownQueue())
	}
}

// OnComparison records how calls to the two sides of a rollout have ended.
func (m *Machine) OnComparison(now time.Time, comparison events.Comparison) {
	m.now = now
	r := m.staged[comparison.Request]
	if r == nil || r.rollout == nil || r.rollout.ended {
		return
	}
	r.rollout.evidence.Add(comparison)
	m.schedule(r.ownQueue())
	// Clear evidence counts at once, even while the request waits for something else.
	if verdict := r.rollout.evidence.Verdict(0); verdict.Against() && !r.promoted {
		m.failRollout(r, failed(r.rollout.failure(verdict)).failure)
	}
}

// splitMayBeAtFault reports whether a batch that has failed carries a rollout, which an agent that must serve it has not confirmed.
func (b *batch) splitMayBeAtFault(acks ackCount) bool {
	unconfirmed := func(agent events.Presence) bool {
		answer, ok := b.answer(agent)
		return (!ok || answer.Refusal != nil) && slices.Contains(groupsOf(b.target), agent.Agent.Group)
	}
	return b.stepOf != nil || (b.rollout != nil && slices.ContainsFunc(acks.agents, unconfirmed))
}

// failRollout also abandons a batch that carries the rollout, so that the revert comes next.
func (m *Machine) failRollout(r *request, cause *failure) {
	r.failure = cause
	m.withdraw(r)
	if b := r.ownQueue().batch; b != nil && b.rollout != nil {
		m.abandon(b)
	}
}

// checkSplit tests whether old and new upstreams can be served and stored together.
func (m *Machine) checkSplit(s stages) *failure {
	const shared = "Invalid request due to its rollout: it changes options.ballast.%s, which old and new upstreams share in a rollout's steps. " +
		"Make this one change with noRollout (--skip-rollout), or with the rollout left out of its options"
	switch {
	case s.changed.protocol:
		return invalid(fmt.Sprintf(shared, "protocol")).failure
	case s.changed.stripPrefix:
		return invalid(fmt.Sprintf(shared, "stripPrefix")).failure
	}
	if missing := m.fleet.lacking(need{feature.Rollout, groupsOf(s.before)}); len(missing) > 0 {
		return missing.refusal().failure
	}
	upstreams, _ := rollout.Split(s.before.Upstreams, s.after.Upstreams, s.rollout.Steps[0])
	size := encodedSize(s.before) + encodedSize(upstreams) + encodedSize(addressesOf(s.brought))
	if len(upstreams) > limit.Upstreams || size > m.maxStateBytes() {
		return invalid(fmt.Sprintf("Invalid request due to its size: a rollout would have %d upstreams in %d bytes, and the limits are %d and %d. "+
			"Replace fewer at a time, or set noRollout", len(upstreams), size, limit.Upstreams, m.maxStateBytes())).failure
	}
	return nil
}

// checkRollout makes a request wait until each of its steps has been served and judged.
func (m *Machine) checkRollout(r *request, s stages) checkResult {
	if r.rollout == nil {
		r.rollout, m.staged[r.Sequence] = newRollout(r, *s.rollout), r
	}
	p := r.rollout
	p.newRoutes = !maps.Equal(setOf(s.before.Routes...), setOf(s.after.Routes...))
	if r.promoted && !p.ended {
		p.end(lbr.StepSkipped)
		r.timeline.add(m.now, r.phase, "Promoted in "+p.stepName())
	}
	if !p.ended && !r.stepIsDue() {
		if watched := m.watchStep(r, s); !watched.passed() {
			return watched
		}
	}
	switch {
	case !p.ended:
		return checkResult{wait: wait{kind: forStep}}
	case p.warning != "":
		return checkResult{warnings: []string{p.warning}}
	default:
		return checkResult{}
	}
}

// watchStep judges the step that agents serve. If it passes, the rollout has moved on.
func (m *Machine) watchStep(r *request, s stages) checkResult {
	p := r.rollout
	step := &p.steps[p.step]
	if step.State == lbr.StepPending {
		step.State, step.Began, r.explainAt = lbr.StepWatching, m.now.UTC(), time.Time{}
		p.evidence.BeginStep(p.step)
	}
	_, p.evidence.Share = rollout.Split(s.before.Upstreams, s.after.Upstreams, step.Percent)
	verdict := p.evidence.Verdict(m.now.Sub(step.Began))
	if verdict != rollout.Watch || m.reached(r.explainAt) {
		r.explainAt = m.now.Add(explainEvery)
		p.updateFigures()
	}
	switch {
	case verdict == rollout.Watch:
		return checkResult{wait: p.wait(r.ID)}
	case verdict == rollout.Pass:
		step.State, p.warning = lbr.StepPassed, ""
	case verdict.Against() || p.options.WithoutTraffic == lbr.FailWithoutTraffic:
		return failed(p.failure(verdict))
	default:
		step.State, p.warning = lbr.StepUnjudged, "the new upstreams were not judged, since "+because[verdict]
	}
	r.timeline.add(m.now, r.phase, p.summary(verdict))
	if p.step+1 == len(p.steps) {
		p.end(step.State)
	} else {
		p.step++
	}
	return checkResult{}
}

// addRollout gives a batch the split that agents must serve: the next step of a request that waits for it, or else the stored one.
// A step goes alone, so that nothing else is blamed if agents refuse it.
func (m *Machine) addRollout(b *batch) {
	q := b.ownQueue()
	if b.applies() || len(b.reverts) > 0 || b.dirty() {
		b.stepOf = nil
	}
	if r := b.stepOf; r != nil {
		b.requiredGroups = groupsOf(q.state)
		b.rollout = splitOf(r, b.target, slices.Clone(r.rollout.steps), r.rollout.step)
		return
	}
	if stored := q.rollout; stored != nil {
		if r := m.requests[stored.RequestID]; r != nil && r.isBeingRolledOut() && !r.withdrawn() && !slices.Contains(b.members, r) {
			b.rollout = splitOf(r, b.target, stored.Steps, stored.Step)
		}
	}
}

// splitOf returns a step of a request over a state, or nil if that has no upstream in service.
func splitOf(r *request, state *events.Desired, steps []lbr.RolloutStep, step int) *record.Rollout {
	old := addressesInService(state)
	if len(old) == 0 {
		return nil
	}
	d := newDraft(state)
	d.apply(r, d.definition)
	upstreams, _ := rollout.Split(state.Upstreams, d.state().Upstreams, steps[step].Percent)
	brought := slices.Compact(slices.DeleteFunc(addressesOf(upstreams), old.has))
	return &record.Rollout{RequestID: r.ID, Sequence: r.Sequence, Steps: steps, Step: step, Upstreams: upstreams, New: brought}
}
