package machine

import (
	"cmp"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
)

// fleet holds every group that has ever had an agent, by name.
type fleet map[string]*group

type group struct {
	agents []events.Presence // sorted by name
	// emptySince is when the group was first seen without a live agent, or zero.
	emptySince time.Time
}

// update reports whether the agent has newly connected, and whether anything changed at all.
func (f fleet) update(now time.Time, presence events.Presence) (joined, changed bool) {
	g := f[presence.Agent.Group]
	if g == nil {
		g = &group{}
		f[presence.Agent.Group] = g
	}
	var before events.Presence
	if i := slices.IndexFunc(g.agents, func(p events.Presence) bool { return p.Agent == presence.Agent }); i >= 0 {
		if before = g.agents[i]; before.Sequence >= presence.Sequence {
			return false, false
		}
		g.agents[i] = presence
	} else {
		g.agents = append(g.agents, presence)
	}
	if before.Liveness == presence.Liveness && before.Session == presence.Session {
		return false, false
	}

	slices.SortFunc(g.agents, func(a, b events.Presence) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Agent.Instance, b.Agent.Instance))
	})
	if slices.ContainsFunc(g.agents, isLive) {
		g.emptySince = time.Time{}
	} else if g.emptySince.IsZero() {
		g.emptySince = now
	}
	return isLive(presence), true
}

func isLive(p events.Presence) bool { return p.Liveness == events.Live }

// agents returns the agents of the groups that have the given liveness.
func (f fleet) agents(groups []string, liveness events.Liveness) []events.Presence {
	var found []events.Presence
	for _, name := range groups {
		if g := f[name]; g != nil {
			for _, agent := range g.agents {
				if agent.Liveness == liveness {
					found = append(found, agent)
				}
			}
		}
	}
	return found
}

func (f fleet) unknown(groups []string) []string {
	return slices.DeleteFunc(slices.Clone(groups), func(name string) bool { return f[name] != nil })
}

// firstEmpty returns the first of the groups that has no live agent, and since when.
func (f fleet) firstEmpty(groups []string) (name string, since time.Time, found bool) {
	for _, name := range groups {
		switch g := f[name]; {
		case g == nil:
			return name, time.Time{}, true
		case !g.emptySince.IsZero():
			return name, g.emptySince, true
		}
	}
	return "", time.Time{}, false
}

// spokesman is the agent whose domains count as the group's: the first live
// one or, with none, the one that was heard of last.
func (g *group) spokesman() events.Presence {
	if i := slices.IndexFunc(g.agents, isLive); i >= 0 {
		return g.agents[i]
	}
	return slices.MaxFunc(g.agents, func(a, b events.Presence) int { return cmp.Compare(a.Sequence, b.Sequence) })
}

func nameOf(agent events.Presence) string { return agent.Agent.Group + "/" + agent.Name }
