package machine

import (
	"fmt"
	"maps"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/code"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// checkResult is the result of checking a request. With no failure and no wait, the request may be applied.
type checkResult struct {
	failure *failure
	wait    wait
	// The wait ends with the next commit of blocker, or at the latest at its deadline.
	blocker *serviceQueue
	// conflicts are the routes that caused the failure.
	conflicts []conflict

	// definition is the service's once the request has taken effect.
	definition *definition
	// requiredGroups must each have a live agent.
	requiredGroups []string
	warnings       []string
	// options is zero unless the request may put upstreams in service.
	options lbr.BallastOptions
}

func invalid(reason string) checkResult {
	return checkResult{failure: &failure{phase: lbr.PhaseInvalid, reason: reason}}
}

func failed(reason string) checkResult {
	return checkResult{failure: &failure{phase: lbr.PhaseReverted, reason: reason}}
}

func (r checkResult) passed() bool { return r.failure == nil && r.wait.kind == notWaiting }

// check tests whether a request can be applied to the draft. It changes nothing.
func (m *Machine) check(r *request, d *draft) checkResult {
	var checked checkResult
	switch mismatch := r.IfDefinition.Violation(d.definition.stored()); {
	case r.Body.OnlyRemoves():
		checked = m.checkRemoval(r, d)
	case mismatch != "":
		checked = invalid("Invalid request due to its service: Service " + r.ServiceID + " " + mismatch)
	case r.Body.Action == lbr.Delete:
		checked.requiredGroups, checked.warnings = d.definition.groups(), m.movedUpstreams(r, d)
	case r.Body.Action == lbr.Reload:
		checked = m.checkReload(r, d)
	case r.Body.DrainHost != "":
		checked = m.checkDrainHost(r, d)
	case r.namesHost() && d.definition == nil:
	default:
		checked = m.checkUpdate(r, d)
	}
	if !checked.passed() {
		return checked
	}
	if r.Body.Action == lbr.Update {
		checked.warnings = append(checked.warnings, unmatchedRemovals(r, d)...)
	}
	return m.checkAgents(r, checked)
}

// checkAgents makes a request that has passed its other checks wait for its groups' agents.
func (m *Machine) checkAgents(r *request, checked checkResult) checkResult {
	needed := m.fleet.needed(checked.requiredGroups, r.isRemoval())
	if len(needed) == 0 {
		// No live proxy has the upstreams, so a short wait costs nothing. It lets an agent that is restarting confirm.
		group, since, found := m.fleet.firstBelowMinimum(slices.DeleteFunc(slices.Clone(checked.requiredGroups), m.fleet.retired))
		if until := since.Add(min(restartGrace, m.config.Timeout)); found && !m.reached(until) {
			checked.wait = m.groupWait(group, until, true)
		}
		return checked
	}
	// Wait for a restarting agent, because a scheduler kills the task of a failed request.
	if group, since, found := m.fleet.firstBelowMinimum(needed); found {
		if since.Before(r.arrived) {
			since = r.arrived
		}
		until := since.Add(m.config.Timeout)
		if m.reached(until) {
			return failed(noAgents(group))
		}
		checked.wait = m.groupWait(group, until, false)
	}
	return checked
}

func (m *Machine) checkReload(r *request, d *draft) checkResult {
	groups := r.Body.Service.Groups
	if unknown := m.fleet.absent(groups, d.definition.groups()); len(unknown) > 0 {
		return invalid(m.unknownGroups(unknown))
	}
	return checkResult{definition: d.definition, requiredGroups: slices.Concat(groups, d.definition.groups())}
}

// checkRemoval never refuses, because the scheduler would then kill a task that still gets traffic.
func (m *Machine) checkRemoval(r *request, d *draft) checkResult {
	checked := checkResult{definition: d.definition, warnings: append(ignoredDefinition(r, d), m.movedUpstreams(r, d)...)}
	if slices.ContainsFunc(r.Body.RemoveUpstreams, d.has) {
		checked.requiredGroups = d.definition.groups()
	}
	return checked
}

// movedUpstreams warns of a removal from a service that does not exist. It may have been renamed, with its upstreams.
func (m *Machine) movedUpstreams(r *request, d *draft) []string {
	if d.definition != nil {
		return nil
	}
	var served, groups []string
	for _, upstream := range r.Body.RemoveUpstreams {
		if holder := m.index.otherHolder(r, upstream.Address); holder != nil {
			served, groups = append(served, upstream.Address+" is still served by service "+holder.id), union(groups, groupsOf(holder.state))
		}
	}
	if len(served) == 0 {
		return nil
	}
	warning := "there is no such service, and " + joinSome(served)
	if agents := append(m.fleet.agents(groups, events.Live), m.fleet.agents(groups, events.Lost)...); len(agents) > 0 {
		warning += ", on " + agentsNamed(textsOf(agents, nameOf))
	}
	return []string{shorten(warning, outcomeBytes/4)}
}

func ignoredDefinition(r *request, d *draft) []string {
	if d.definition == nil || r.namesHost() || d.definition.equals(r.Body.Service) {
		return nil
	}
	return []string{string(code.DefinitionIgnored)}
}

// unmatchedRemovals warns of a removal that matches nothing, while its node is served
// under another spelling or upstream group. The sender is about to kill that node.
func unmatchedRemovals(r *request, d *draft) []string {
	removals, missed := r.Body.RemoveUpstreams, set[string]{}
	for _, removal := range removals {
		if node, err := hostport.Canonical(removal.Address); err == nil && !d.has(removal) {
			missed.add(node)
		}
	}
	if len(missed) == 0 {
		return nil
	}
	keys := slices.Collect(maps.Keys(d.upstreams))
	if pending := r.ownQueue().pending; len(pending) > 0 && pending[0] != r && pending[0].staging() {
		// The removal goes before that request, whose upstreams a rollout may already be serving.
		for _, upstream := range added(pending[0].Body) {
			if key := keyOf(upstream); !slices.ContainsFunc(removals, func(u lbr.Upstream) bool { return keyOf(u) == key }) {
				keys = append(keys, key)
			}
		}
	}
	var staying []string
	for _, key := range keys {
		if node, _ := hostport.Canonical(key.address); missed.has(node) {
			staying = append(staying, key.address+" in upstream group "+key.group)
		}
	}
	if len(staying) == 0 {
		return nil
	}
	return []string{shorten("these are still served, since a removal must match an address and group exactly: "+list(union(staying)), 500)}
}

func (m *Machine) checkUpdate(r *request, d *draft) checkResult {
	var checked checkResult
	if d.keeps(r.Body) {
		checked.definition, checked.warnings = d.definition, ignoredDefinition(r, d)
	} else {
		checked = m.define(r, d.definition)
	}
	if !checked.passed() {
		return checked
	}
	if r.Routes == nil {
		service := checked.definition.service
		if missing := m.fleet.lacking(needsOf(checked.definition, added(r.Body))...); len(missing) > 0 {
			return missing.refusal()
		}
		options, err := service.Options.Ballast()
		if err != nil {
			return invalid("Invalid request due to the service's options: " + err.Error())
		}
		checked.options, checked.requiredGroups = options, service.Groups
		checked.warnings = append(checked.warnings, d.stillDrained(r)...)
	}

	conflicts, blocker := m.routes.conflicts(r, checked.definition.routes)
	if len(conflicts) > 0 {
		checked.failure, checked.conflicts = invalid(pathConflicts(conflicts)).failure, conflicts
		return checked
	}
	if blocker != nil {
		checked.blocker = blocker
		checked.wait = routeWait(blocker)
		return checked
	}
	if duplicates := m.duplicates(r); len(duplicates) > 0 {
		return failed("Invalid request due to duplicate upstreams: " + list(duplicates))
	}
	return checked
}

// define checks the definition that a request gives a service, in place of the current one, which may be nil.
func (m *Machine) define(r *request, current *definition) checkResult {
	service := r.Body.Service
	if r.Routes != nil {
		return checkResult{definition: &definition{service, r.Routes}}
	}
	if unknown := m.fleet.absent(service.Groups, current.groups()); len(unknown) > 0 {
		return invalid(m.unknownGroups(unknown))
	}
	routes, unserved := m.fleet.routesOf(service, current)
	if len(routes) > limit.Routes {
		return invalid(fmt.Sprintf("Invalid request due to more than %d routes (groups x domains x paths)", limit.Routes))
	}
	if len(unserved) > 0 {
		return invalid("No groups present that serve domains: " + list(unserved))
	}
	return checkResult{definition: &definition{service, routes}}
}

func (m *Machine) duplicates(r *request) (found []string) {
	if !r.Body.NoDuplicateUpstreams {
		return nil
	}
	for _, upstream := range added(r.Body) {
		if holder := m.index.otherHolder(r, upstream.Address); holder != nil {
			found = append(found, upstream.Address+" belongs to service "+holder.id)
		}
	}
	return found
}

// checkSize tests the draft's size after a request has been applied to it.
func (m *Machine) checkSize(r *request, d *draft) *failure {
	switch {
	case r.Body.Action != lbr.Update || r.Body.OnlyRemoves() || r.namesHost():
		return nil
	case len(d.upstreams) > limit.Upstreams:
		return invalid(fmt.Sprintf("Invalid request due to too many upstreams: the service would have %d, and the limit is %d",
			len(d.upstreams), limit.Upstreams)).failure
	case d.size() > m.maxStateBytes():
		return invalid(fmt.Sprintf("Invalid request due to its size: the service would take %d bytes, and the NATS server's "+
			"max_payload leaves room for %d", d.size(), m.maxStateBytes())).failure
	default:
		return nil
	}
}

// A record must fit in one message, and so must a command that restores two services.
// So a state may use a little under half of a message, and its verdicts a quarter.
func (m *Machine) maxStateBytes() int { return m.config.MaxPayload * 45 / 100 }

func (m *Machine) maxVerdictBytes() int { return m.config.MaxPayload / 4 }
