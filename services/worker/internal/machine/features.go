package machine

import (
	"maps"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// featuresOf returns what an agent must have announced to serve a definition with these upstreams.
// Any key counts, so that a worker needs no change when agents learn a new one.
func featuresOf(service lbr.Service, upstreams []lbr.Upstream) (features []events.Feature) {
	options, _ := service.Options["ballast"].(map[string]any)
	for _, key := range slices.Sorted(maps.Keys(options)) {
		if options[key] != nil && options[key] != false {
			features = append(features, events.OptionFeature(key))
		}
	}
	if slices.ContainsFunc(upstreams, func(u lbr.Upstream) bool { return u.Drained || u.Weight.Int() != lbr.DefaultWeight }) {
		features = append(features, events.FeatureUpstreamWeights)
	}
	return features
}

// missingFeatures says which live agents would ignore part of a definition or of its upstreams, or returns "" if none would.
func (f fleet) missingFeatures(service lbr.Service, upstreams []lbr.Upstream) string {
	return f.lacking(service.Groups, featuresOf(service, upstreams)...)
}

// lacking says which of the groups' live agents lack any of the features, or returns "" if none does.
func (f fleet) lacking(groups []string, features ...events.Feature) string {
	return lackingAmong(f.agents(groups, events.Live), features)
}

// missingWhenStarted is [fleet.missingFeatures] for the agents that have stopped, and may be started again.
func (f fleet) missingWhenStarted(service lbr.Service, upstreams []lbr.Upstream) string {
	// Stages leave nothing in the committed state.
	features := slices.DeleteFunc(featuresOf(service, upstreams), func(feature events.Feature) bool {
		return feature == events.OptionFeature("healthCheck") || feature == events.OptionFeature("rollout")
	})
	if len(features) == 0 {
		return ""
	}
	var stopped []events.Presence
	for _, name := range service.Groups {
		stopped = append(stopped, f.stopped(name)...)
	}
	return lackingAmong(append(stopped, f.agents(service.Groups, events.Leaving)...), features)
}

func lackingAmong(agents []events.Presence, features []events.Feature) string {
	var texts []string
	for _, feature := range features {
		lacking := slices.DeleteFunc(slices.Clone(agents), func(agent events.Presence) bool {
			return slices.Contains(agent.Features, feature)
		})
		if len(lacking) == 0 {
			continue
		}
		text := agentsNamed(textsOf(lacking, nameOf)) + " cannot do " + shorten(string(feature), 100)
		if feature == events.OptionFeature("rollout") {
			text += ", which needs a proxy that reports outcomes"
		}
		texts = append(texts, text)
	}
	return shorten(strings.Join(texts, "; "), outcomeBytes/4)
}

func lacksFeatures(missing string) checkResult {
	return invalid("Invalid request due to features that agents lack: " + missing + ". Upgrade those agents, or leave that out")
}
