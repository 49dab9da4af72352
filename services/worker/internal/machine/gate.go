package machine

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/healthcheck"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// mostProbedAhead bounds the upstreams that are tried for requests behind the first.
const mostProbedAhead = 200

// gateFailed opens the reason of a request that failed its health check. Only that text is stored with the outcome.
const gateFailed = "Health check failed: "

// FailedHealthCheck reports whether a result is that of a request whose upstreams did not pass in time.
func FailedHealthCheck(result lbr.Response) bool {
	return result.State == lbr.Failed && strings.HasPrefix(result.Message, gateFailed)
}

// gate is the progress of a request's health check. Nothing of it is stored: a new worker starts it again.
type gate struct {
	check              lbr.HealthCheck
	protocol           lbr.Protocol
	deadline, resendAt time.Time
	// groups have been sent a probe that has not been ended, for the asked addresses.
	groups []string
	asked  set[string]
	// passed holds the addresses that had passed on every live agent at some time.
	passed  set[string]
	results map[events.AgentKey]probeResults
}

// probeResults is what one agent has reported.
type probeResults struct {
	passed set[string]
	faults map[string]string
}

// OnProbeReport records an agent's results of a health check.
func (m *Machine) OnProbeReport(report events.ProbeReport) {
	r := m.staged[report.Request]
	if r == nil || r.gate == nil || r.gate.groups == nil {
		return
	}
	passed := r.gate.results[report.Agent].passed
	if passed == nil {
		passed = set[string]{}
	}
	passed.add(report.Passed...)
	r.gate.results[report.Agent] = probeResults{passed, report.Faults}
	m.schedule(r.ownQueue())
}

// checkGate makes a request wait until its upstreams have passed on every live agent of its groups.
func (m *Machine) checkGate(r *request, s stages) checkResult {
	if r.gate != nil && (r.gate.check != *s.check || r.gate.protocol != s.protocol) {
		// It began under the definition of a request ahead, which has not taken effect.
		m.endProbes(r)
		r.gate = nil
	}
	if r.gate == nil {
		deadline := m.now.Add(time.Duration(s.check.Deadline))
		r.gate = &gate{
			check: *s.check, protocol: s.protocol, deadline: deadline,
			asked: set[string]{}, passed: set[string]{}, results: map[events.AgentKey]probeResults{},
		}
		m.staged[r.Sequence] = r
	}
	g, groups := r.gate, groupsOf(s.after)
	if s.rollout != nil {
		// The steps are served under the definition from before.
		groups = union(groups, groupsOf(s.before))
	}
	status := g.update(s.probed, m.fleet.agents(groups, events.Live))
	if len(status.upstreams) == 0 {
		m.endProbes(r)
		return checkResult{}
	}

	deadline, cause := g.deadline, joinSome(status.faults)
	if len(status.faults) == 0 {
		// No upstream is at fault, so the agents get their usual time to answer, or to be given up on.
		cause = "no result from " + agentsNamed(status.agents)
		if m.reached(deadline) {
			deadline = deadline.Add(m.config.Timeout)
		}
	}
	addresses, call := addressesOf(status.upstreams), shorten(healthcheck.Name(s.protocol, *s.check), 104)
	if m.reached(deadline) {
		return failed(gateFailed + fmt.Sprintf("%s did not pass %s within %v: %s", list(addresses), call, s.check.Deadline, cause))
	}
	if m.reached(g.resendAt) || slices.ContainsFunc(addresses, func(address string) bool { return !g.asked.has(address) }) {
		g.groups, g.resendAt = union(g.groups, groups), m.now.Add(resendEvery)
		g.asked.add(addresses...)
		probe := events.Probe{
			Request: r.Sequence, Check: *s.check, Protocol: s.protocol, Upstreams: status.upstreams, For: lbr.Duration(deadline.Sub(m.now) + resendEvery),
		}
		m.effects.Probes = append(m.effects.Probes, GroupProbe{groups, probe})
	}
	m.setTimer(r.ownQueue(), g.resendAt)

	reason := fmt.Sprintf("Waiting for %s to pass %s", list(addresses), call)
	if len(status.faults) > 0 || m.reached(g.deadline) {
		reason += ": " + cause
	}
	answer := "2xx or 3xx"
	if healthcheck.IsGRPC(s.protocol, *s.check) {
		answer = "SERVING"
	}
	return checkResult{wait: wait{kind: forHealth, reason: reason, Wait: lbr.Wait{
		Agents: status.agents[:min(len(status.agents), mostListed)], Upstreams: addresses[:min(len(addresses), mostListed)], Deadline: deadline,
		Advice: "It then fails, and the upstreams that are in service stay. Check that each agent's host can reach these, and that they answer with " + answer + ".",
	}}}
}

// gateStatus is what a gate still waits for.
type gateStatus struct {
	upstreams []lbr.Upstream
	// agents have not seen all of them pass, and faults says what those saw.
	agents, faults []string
}

// update marks the upstreams that have passed on all the agents, and returns the rest.
func (g *gate) update(upstreams []lbr.Upstream, agents []events.Presence) (status gateStatus) {
	behind := set[events.AgentKey]{}
	for _, upstream := range upstreams {
		address := upstream.Address
		if g.passed.has(address) {
			continue
		}
		failing := slices.DeleteFunc(slices.Clone(agents), func(agent events.Presence) bool { return g.results[agent.Agent].passed.has(address) })
		if len(failing) == 0 {
			g.passed.add(address)
			continue
		}
		status.upstreams, status.faults = append(status.upstreams, upstream), append(status.faults, g.faultsOf(address, failing)...)
		for _, agent := range failing {
			behind.add(agent.Agent)
		}
	}
	status.agents = textsOf(slices.DeleteFunc(agents, func(agent events.Presence) bool { return !behind.has(agent.Agent) }), nameOf)
	return status
}

// faultsOf gives each of an address's faults once, with the agents that saw it.
func (g *gate) faultsOf(address string, agents []events.Presence) []string {
	var faults []string
	names := map[string][]string{}
	for _, agent := range agents {
		if fault := g.results[agent.Agent].faults[address]; fault != "" {
			faults, names[fault] = append(faults, fault), append(names[fault], nameOf(agent))
		}
	}
	return textsOf(union(faults), func(fault string) string {
		return fmt.Sprintf("%s from %s (%s)", address, agentsNamed(names[fault]), shorten(fault, 100))
	})
}

// endProbes tells agents to stop trying a request's upstreams.
func (m *Machine) endProbes(r *request) {
	if g := r.gate; g != nil && g.groups != nil {
		m.effects.Probes = append(m.effects.Probes, GroupProbe{g.groups, events.Probe{Request: r.Sequence}})
		g.groups, g.asked = nil, set[string]{}
	}
}

// probeAhead starts the health checks of the additions behind a request that waits for its own, which the draft includes.
// They can then share a batch with it, and several dead upstreams fail in the time of one.
func (m *Machine) probeAhead(first *request, d *draft, behind fifo) {
	probed := 0
	for _, r := range behind {
		if r.Body.OnlyRemoves() {
			continue
		}
		if probed += len(added(r.Body)); probed > mostProbedAhead || r.removes() || !mergeable(first, r, d) {
			return
		}
		checked := m.check(r, d)
		switch {
		case !checked.passed():
			return
		case r.gate != nil:
			d.apply(r, checked.definition)
		default:
			if s := d.applyStaged(r, checked); s.check != nil {
				// It is judged once it is first.
				m.checkGate(r, s)
			}
		}
	}
}
