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
	// belowMinimumSince is when the group was first seen with too few live agents, or zero.
	belowMinimumSince time.Time
}

// update reports whether the agent has newly connected, and whether anything changed at all.
func (f fleet) update(presence events.Presence) (joined, changed bool) {
	g := f[presence.Agent.Group]
	if g == nil {
		g = &group{}
		f[presence.Agent.Group] = g
	}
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
	if before.Liveness == presence.Liveness && before.Session == presence.Session {
		return false, false
	}

	slices.SortFunc(g.agents, func(a, b events.Presence) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Agent.Instance, b.Agent.Instance))
	})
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

func nameOf(agent events.Presence) string { return agent.Agent.Group + "/" + agent.Name }
