package machine

import (
	"cmp"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/healthcheck"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// stages is what comes between a request's checks and its command: a health check, and then a rollout.
//
// Both are waits at the head of the queue, and not part of a batch. So the queue's other batches go on meanwhile.
type stages struct {
	before, after *events.Desired
	// brought are the upstreams that the request puts in service, one for each address.
	brought []lbr.Upstream
	// probed are those that must pass the check, in the protocol.
	probed   []lbr.Upstream
	protocol lbr.Protocol
	changed  optionChanges
	// check and rollout are nil for a stage that the request does not have.
	check    *lbr.HealthCheck
	rollout  *lbr.Rollout
	warnings []string
}

// applyStaged applies a request that has passed its checks to the draft, and returns its stages.
func (d *draft) applyStaged(r *request, checked checkResult) (s stages) {
	options := checked.options
	s.protocol, s.changed = options.Protocol, changedOptions(r, d.definition, checked.definition)
	if options.HealthCheck == nil && options.Rollout == nil && s.changed == (optionChanges{}) {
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
	var kept []lbr.Upstream
	sameAddress := func(a, b lbr.Upstream) bool { return a.Address == b.Address }
	for _, upstream := range slices.CompactFunc(slices.Clone(lbr.InService(upstreamsOf(s.after))), sameAddress) {
		if serving.has(upstream.Address) {
			kept = append(kept, upstream)
		} else {
			s.brought = append(s.brought, upstream)
		}
	}
	s.addCheck(options.HealthCheck, kept)
	// A rollout that has begun goes on, even if removals have since taken all that it was to take away.
	takesAway := len(serving) > len(kept) || (len(serving) > 0 && r.isBeingRolledOut())
	switch {
	case options.Rollout == nil || r.Body.NoRollout || len(s.brought) == 0 || !takesAway:
	case r.replacesService():
		s.warnings = append(s.warnings, "there was no rollout, since the request has a replaceServiceId")
	case r.Body.NoReload:
		s.warnings = append(s.warnings, "there was no rollout, since the request has noReload")
	default:
		s.rollout = options.Rollout
	}
	return s
}

// addCheck chooses the upstreams that must pass the check, which may be nil. Those that are kept have yet to show that they speak a new protocol.
func (s *stages) addCheck(check *lbr.HealthCheck, kept []lbr.Upstream) {
	s.probed = s.brought
	if s.changed.protocol {
		s.probed = slices.Concat(s.brought, kept)
	}
	switch {
	case check != nil && len(s.probed) > 0:
		s.check = check
		s.check.Host = cmp.Or(check.Host, healthcheck.DefaultHost(s.after.Service.Domains))
	case s.changed.protocol && len(s.brought) > 0 && len(kept) > 0:
		// The sender may mean the protocol for the new upstreams alone.
		s.warnings = []string{shorten("the change of options.ballast.protocol also applies to the upstreams that stay: "+list(addressesOf(kept)), 500)}
	}
}

// optionChanges says which of the options that decide how upstreams are called a request changes.
type optionChanges struct{ protocol, stripPrefix bool }

// changedOptions compares the definition that a request gives with the one that its upstreams are served under.
func changedOptions(r *request, before, after *definition) optionChanges {
	if before == nil && r.replacesService() && r.queues[1].state != nil {
		before = &definition{service: r.queues[1].state.Service}
	}
	if before == nil || after == nil || before == after {
		return optionChanges{}
	}
	// Invalid options have no effect.
	from, _ := before.service.Options.Ballast()
	to, _ := after.service.Options.Ballast()
	return optionChanges{(from.Protocol == lbr.H2C) != (to.Protocol == lbr.H2C), from.StripPrefix != to.StripPrefix}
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
