package machine

import (
	"fmt"
	"maps"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/code"
)

// unconfirmedAgents returns the agents that are not waited for, and that may route to what a decided request removed.
func (m *Machine) unconfirmedAgents(r *request) []events.Presence {
	groups := r.drain.groups
	if r.drain.completedRemoval {
		// The store may have forgotten the service, or where it was.
		groups = union(groups, r.Body.Service.Groups, m.expiry.Groups)
	}
	agents := m.undrained(r, groups, events.Lost)
	if r.drain.completedRemoval {
		// These serve the state of another store, where any service may be in any group.
		agents = append(agents, slices.SortedFunc(maps.Values(m.diverged), compareAgents)...)
	}
	return agents
}

// formerGroups returns those of the groups that do not serve the state, and where
// some agent has not reported, from a revision on, that its calls for the service have ended.
func (m *Machine) formerGroups(groups []string, state *events.Desired, reports map[events.AgentKey]lastReport, since events.Revision) []string {
	dropped := drain{all: true, since: since}
	return slices.DeleteFunc(without(groups, groupsOf(state)), func(name string) bool {
		for _, liveness := range []events.Liveness{events.Live, events.Leaving, events.Lost} {
			for _, agent := range m.fleet.agents([]string{name}, liveness) {
				if last, ok := reports[agent.Agent]; !ok || !dropped.finished(last) || code.NotReloaded.In(last.Warnings...) {
					return false
				}
			}
		}
		return true
	})
}

// unconfirmedWarnings names agents that may serve another state. A record must stay small, so it names only so many.
func unconfirmedWarnings(agents []events.Presence) []string {
	const most = 50
	warnings := textsOf(agents[:min(len(agents), most)], func(agent events.Presence) string {
		if agent.Diverged != "" {
			return "agent " + nameOf(agent) + " is cut off and unconfirmed: it does not follow this store, and serves the state of another"
		}
		return "agent " + nameOf(agent) + " is cut off and unconfirmed: it may be serving another state"
	})
	if len(agents) > most {
		warnings = append(warnings, fmt.Sprintf("%d more agents are cut off and unconfirmed; `ballast agents` lists them", len(agents)-most))
	}
	return warnings
}

// emptyGroupWarnings names the groups in which no agent could confirm a batch.
func (m *Machine) emptyGroupWarnings(groups []string) (warnings []string) {
	for _, name := range groups {
		switch stopped := m.fleet.stopped(name); {
		case m.fleet.hasLive(name):
		case m.fleet.retired(name):
			warnings = append(warnings, "group "+name+" is retired and was left out; take it out of the service's loadBalancerGroups")
		case len(stopped) > 0:
			warnings = append(warnings, fmt.Sprintf("group %s has no live agent: if started again, %s will serve the old state until it has joined",
				name, agentsNamed(textsOf(stopped, nameOf))))
		default:
			warnings = append(warnings, "group "+name+" has no live agent")
		}
	}
	return warnings
}
