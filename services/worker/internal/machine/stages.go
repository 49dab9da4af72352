package machine

import (
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// stages is what comes between a request's checks and its command: a health check, and then a rollout.
//
// Both are waits at the head of the queue, and not part of a batch. So the queue's other batches go on meanwhile.
type stages struct {
	before, after *events.Desired
	// brought are the upstreams that the request puts in service, one for each address.
	brought []lbr.Upstream
	// check and rollout are nil for a stage that the request does not have.
	check    *lbr.HealthCheck
	rollout  *lbr.Rollout
	warnings []string
}

// applyStaged applies a request that has passed its checks to the draft, and returns its stages.
func (d *draft) applyStaged(r *request, checked checkResult) (s stages) {
	options := checked.options
	if options == (lbr.BallastOptions{}) {
		d.apply(r, checked.definition)
		return s
	}
	s.before = d.state()
	d.apply(r, checked.definition)
	s.after = d.state()

	serving := addressesInService(s.before)
	if r.replacesService() {
		serving.add(addressesOf(lbr.InService(upstreamsOf(r.queues[1].state)))...)
	}
	staying := addressesInService(s.after)
	for _, upstream := range lbr.InService(upstreamsOf(s.after)) {
		if !serving.has(upstream.Address) {
			s.brought = append(s.brought, upstream)
		}
	}
	s.brought = slices.CompactFunc(s.brought, func(a, b lbr.Upstream) bool { return a.Address == b.Address })
	if len(s.brought) == 0 {
		return s
	}
	if s.check = options.HealthCheck; s.check != nil && s.check.Host == "" && len(s.after.Service.Domains) > 0 {
		s.check.Host = s.after.Service.Domains[0]
	}
	// A rollout that has begun goes on, even if removals have since taken all that it was to take away.
	takesAway := len(serving) > len(staying)-len(s.brought) || (len(serving) > 0 && r.isBeingRolledOut())
	switch {
	case options.Rollout == nil || r.Body.NoRollout || !takesAway:
	case r.replacesService():
		s.warnings = []string{"there was no rollout, since the request has a replaceServiceId"}
	case r.Body.NoReload:
		s.warnings = []string{"there was no rollout, since the request has noReload"}
	default:
		s.rollout = options.Rollout
	}
	return s
}

// checkStages makes a request wait until it has passed its stages. Only the first of a batch may begin a rollout.
func (m *Machine) checkStages(r *request, s stages, checked checkResult, first bool) checkResult {
	var staged checkResult
	if s.rollout != nil {
		staged.failure = m.checkSplit(s)
	}
	if staged.passed() && s.check != nil && !r.isBeingRolledOut() {
		staged = m.checkGate(r, s)
	}
	switch {
	case !staged.passed():
	case s.rollout != nil && first:
		staged = m.checkRollout(r, s)
	case s.rollout != nil:
		staged.wait.kind = forRequest
	}
	if first && staged.wait.kind != notWaiting {
		// Otherwise a later request of another service could take a route, and so fail this one.
		m.routes.reserve(r.ownQueue(), locksOf(s.after))
	}
	checked.failure, checked.wait = staged.failure, staged.wait
	checked.warnings = slices.Concat(checked.warnings, s.warnings, staged.warnings)
	return checked
}

// staging reports whether the request waits for its health check or its rollout.
func (r *request) staging() bool { return r.wait.kind == forHealth || r.wait.kind == forRollout }

// endStages stops the stages of a request that has been withdrawn.
func (m *Machine) endStages(r *request) {
	m.endProbes(r)
	if r.rollout != nil && r.failure != nil {
		r.rollout.end(lbr.StepFailed)
	} else if r.rollout != nil {
		r.rollout.end(lbr.StepSkipped)
	}
}

func addressesOf(upstreams []lbr.Upstream) []string {
	return textsOf(upstreams, func(u lbr.Upstream) string { return u.Address })
}

func addressesInService(state *events.Desired) set[string] {
	return setOf(addressesOf(lbr.InService(upstreamsOf(state)))...)
}
