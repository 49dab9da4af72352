package machine

import (
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/feature"
)

// need is a feature that the agents of some groups must have announced.
type need struct {
	feature events.Feature
	groups  []string
}

// needsOf returns what agents need to serve a definition with these upstreams.
func needsOf(d *definition, upstreams []lbr.Upstream) (needs []need) {
	for _, needed := range append(feature.OfOptions(d.service.Options), feature.OfUpstreams(upstreams)...) {
		needs = append(needs, need{needed, d.groups()})
	}
	// A group that does not serve a wildcard never sees it.
	wildcards := slices.DeleteFunc(slices.Clone(d.routes), func(route events.Route) bool { return feature.OfDomains(route.Domain) == nil })
	if len(wildcards) > 0 {
		needs = append(needs, need{events.FeatureWildcardDomains, union(textsOf(wildcards, func(route events.Route) string { return route.Group }))})
	}
	return needs
}

// lack is a feature, and agents that do not have it.
type lack struct {
	feature events.Feature
	agents  []events.Presence
	// byTemplates is set if the agents' own templates are the cause, so that an upgrade would not help.
	byTemplates bool
}

type lacks []lack

// lacking returns what live agents would ignore.
func (f fleet) lacking(needs ...need) (found lacks) {
	for _, n := range needs {
		found = append(found, lackingAmong(f.agents(n.groups, events.Live), n.feature)...)
	}
	return found
}

// lackingWhenStarted is [fleet.lacking] for the agents that have stopped, and may be started again.
func (f fleet) lackingWhenStarted(needs ...need) (found lacks) {
	for _, n := range needs {
		if feature.IsStage(n.feature) {
			continue
		}
		var stopped []events.Presence
		for _, name := range n.groups {
			stopped = append(stopped, f.stopped(name)...)
		}
		found = append(found, lackingAmong(append(stopped, f.agents(n.groups, events.Leaving)...), n.feature)...)
	}
	return found
}

func lackingAmong(agents []events.Presence, needed events.Feature) lacks {
	older, templated := lack{feature: needed}, lack{feature: needed, byTemplates: true}
	for _, agent := range agents {
		// An older agent does not say that it has templates, but the command driver always does.
		switch {
		case slices.Contains(agent.Features, needed):
		case (agent.UserTemplates || agent.Driver == "command") && (needed == feature.Rollout || slices.Contains(feature.Routing(), needed)):
			templated.agents = append(templated.agents, agent)
		default:
			older.agents = append(older.agents, agent)
		}
	}
	return slices.DeleteFunc(lacks{older, templated}, func(l lack) bool { return len(l.agents) == 0 })
}

func (l lack) String() string {
	text := agentsNamed(textsOf(l.agents, nameOf)) + " cannot do " + shorten(string(l.feature), 100)
	if l.feature == feature.Rollout {
		text += ", which needs a proxy that reports outcomes"
	}
	if l.byTemplates {
		text += " (custom templates are the cause)"
	}
	return text
}

func (l lacks) String() string {
	return shorten(strings.Join(textsOf(l, lack.String), "; "), outcomeBytes/4)
}

// remedy says what gives the agents the features. They are called by the given words.
func (l lacks) remedy(agents string) string {
	const able = " to the shipped templates or the builtin driver"
	switch {
	case !slices.ContainsFunc(l, func(one lack) bool { return one.byTemplates }):
		return "upgrade " + agents
	case !slices.ContainsFunc(l, func(one lack) bool { return !one.byTemplates }):
		return "move " + agents + able
	default:
		return "move " + agents + " that have custom templates" + able + " and upgrade the others"
	}
}

func (l lacks) refusal() checkResult {
	remedy := l.remedy("those agents")
	return invalid("Invalid request due to features that agents lack: " + l.String() + ". " + strings.ToUpper(remedy[:1]) + remedy[1:] + ", or leave that out")
}
