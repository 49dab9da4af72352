package machine

import (
	"cmp"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
)

// fleet holds every group that has an agent, live or not, by name.
type fleet map[string]*group

type group struct {
	agents []events.Presence // sorted by name
	// belowMinimumSince is when the group was first seen with too few live agents, or zero.
	belowMinimumSince time.Time
}

// join returns a group, and adds it if it is new.
func (f fleet) join(name string) *group {
	if f[name] == nil {
		f[name] = &group{}
	}
	return f[name]
}

// update reports whether the agent has newly connected, and whether anything changed at all.
func (f fleet) update(presence events.Presence) (joined, changed bool) {
	g := f.join(presence.Agent.Group)
	var before events.Presence
	if i := slices.IndexFunc(g.agents, func(p events.Presence) bool { return p.Agent == presence.Agent }); i >= 0 {
		before = g.agents[i]
		if before.Sequence >= presence.Sequence {
			return false, false
		}
		g.agents[i] = presence
	} else {
		g.agents = append(g.agents, presence)
	}
	if before.Liveness == presence.Liveness && before.Session == presence.Session && before.Retired == presence.Retired {
		return false, false
	}

	slices.SortFunc(g.agents, compareAgents)
	return presence.Liveness == events.Live, true
}

// checkMinimum records whether a group has its minimum of live agents, which is at least one.
func (f fleet) checkMinimum(now time.Time, name string, minimum int) {
	switch g := f[name]; {
	case g == nil:
	case len(f.agents([]string{name}, events.Live)) >= max(minimum, 1):
		g.belowMinimumSince = time.Time{}
	case g.belowMinimumSince.IsZero():
		g.belowMinimumSince = now
	}
}

// agents returns the agents of the groups that have the given liveness.
func (f fleet) agents(groups []string, liveness events.Liveness) (found []events.Presence) {
	for _, name := range groups {
		if g := f[name]; g != nil {
			for i := range g.agents {
				if g.agents[i].Liveness == liveness {
					// Each report of a large group leads here, so the list is not grown step by step.
					found = append(slices.Grow(found, len(g.agents)-i), g.agents[i])
				}
			}
		}
	}
	return found
}

func (f fleet) unknown(groups []string) []string {
	return slices.DeleteFunc(slices.Clone(groups), func(name string) bool { return f[name] != nil })
}

func (f fleet) hasLive(name string) bool {
	return f[name] != nil && slices.ContainsFunc(f[name].agents, func(p events.Presence) bool { return p.Liveness == events.Live })
}

// stopped returns the agents of a group that have stopped serving, and may be started again.
func (f fleet) stopped(name string) []events.Presence {
	return slices.DeleteFunc(f.agents([]string{name}, events.Gone), func(p events.Presence) bool { return p.Unlisted })
}

// retired reports whether no agent of a group is expected back. That includes a group whose agents have expired.
func (f fleet) retired(name string) bool {
	return f[name] == nil || !slices.ContainsFunc(f[name].agents, func(p events.Presence) bool { return !p.Retired })
}

// absent returns the groups that a service cannot be in: those that are retired or unknown. It may keep
// those that it has, so that retiring a group does not fail the deploys of every service that lists it.
func (f fleet) absent(groups, kept []string) []string {
	return slices.DeleteFunc(without(groups, kept), func(name string) bool { return !f.retired(name) })
}

// needed returns those of a request's groups that must have their minimum of live agents.
//
// A removal needs no group that has none, because the scheduler kills the task even if the removal fails.
// Any other request must be live somewhere, so it needs retired groups if it has no others.
func (f fleet) needed(groups []string, removal bool) []string {
	if removal {
		return slices.DeleteFunc(slices.Clone(groups), func(name string) bool { return !f.hasLive(name) })
	}
	if active := slices.DeleteFunc(slices.Clone(groups), f.retired); len(active) > 0 {
		return active
	}
	return groups
}

// firstBelowMinimum returns the first of the groups that has too few live agents, and since when.
func (f fleet) firstBelowMinimum(groups []string) (name string, since time.Time, found bool) {
	for _, name := range groups {
		switch g := f[name]; {
		case g == nil:
			return name, time.Time{}, true
		case !g.belowMinimumSince.IsZero():
			return name, g.belowMinimumSince, true
		}
	}
	return "", time.Time{}, false
}

func compareAgents(a, b events.Presence) int {
	return cmp.Or(cmp.Compare(a.Agent.Group, b.Agent.Group), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Agent.Instance, b.Agent.Instance))
}

func nameOf(agent events.Presence) string { return agent.Agent.Group + "/" + agent.Name }
