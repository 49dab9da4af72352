package dashboard

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// agentSet holds each agent's latest presence, unless it is forgotten or retired.
type agentSet map[events.AgentKey]events.Presence

func (f agentSet) apply(presence events.Presence) {
	f[presence.Agent] = presence
	if presence.Unlisted && presence.Liveness == events.Gone {
		delete(f, presence.Agent)
	}
}

func (f agentSet) count(liveness events.Liveness) (count int) {
	for _, agent := range f {
		count += oneIf(agent.Liveness == liveness)
	}
	return count
}

// groups returns the groups by name, and in each its agents by name.
func (f agentSet) groups() []groupRow {
	groups := []groupRow{}
	for _, agent := range slices.SortedFunc(maps.Values(f), func(a, b events.Presence) int {
		return cmp.Or(cmp.Compare(a.Agent.Group, b.Agent.Group), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Agent.Instance, b.Agent.Instance))
	}) {
		if len(groups) == 0 || groups[len(groups)-1].Name != agent.Agent.Group {
			groups = append(groups, groupRow{Name: agent.Agent.Group, Target: 1})
		}
		group := &groups[len(groups)-1]
		group.Agents = append(group.Agents, agent)
	}
	return groups
}

// GroupList is every group that an agent has joined.
type GroupList struct {
	Now    int64      `json:"now"`
	Groups []groupRow `json:"groups"`
}

type groupRow struct {
	Name string `json:"name"`
	// Target is how many live agents it should have.
	Target   int               `json:"target"`
	Services int               `json:"services"`
	Domains  []string          `json:"domains"`
	Agents   []events.Presence `json:"agents"`
}

// Groups lists the groups with their agents.
func (b *Dashboard) Groups(ctx context.Context) (GroupList, error) {
	var groups []groupRow
	var listings []*listing
	if err := b.agentSet.read(ctx, func(f agentSet) { groups = f.groups() }); err != nil {
		return GroupList{}, err
	}
	if err := b.catalog.read(ctx, func(c *catalog) { listings = c.all() }); err != nil {
		return GroupList{}, err
	}
	services := map[string]int{}
	for _, service := range listings {
		for _, group := range service.Groups {
			services[group]++
		}
	}
	for i := range groups {
		group := &groups[i]
		group.Services, group.Domains = services[group.Name], record.Representative(group.Agents).Domains
		if settings, err := b.store.Config.Group(ctx, group.Name); err == nil {
			group.Target = settings.TargetCount
		} else if !errors.Is(err, jskv.ErrNotFound) {
			return GroupList{}, err
		}
	}
	return GroupList{time.Now().UnixMilli(), groups}, nil
}
