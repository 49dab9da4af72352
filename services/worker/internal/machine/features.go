package machine

import (
	"maps"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// featuresOf returns what an agent must have announced to serve a definition.
// Any key counts, so that a worker needs no change when agents learn a new one.
func featuresOf(service lbr.Service) (features []events.Feature) {
	options, _ := service.Options["ballast"].(map[string]any)
	for _, key := range slices.Sorted(maps.Keys(options)) {
		if options[key] != nil && options[key] != false {
			features = append(features, events.OptionFeature(key))
		}
	}
	return features
}

// missingFeatures says which live agents would ignore part of a definition, or returns "" if none would.
func (f fleet) missingFeatures(service lbr.Service) string {
	var texts []string
	for _, feature := range featuresOf(service) {
		lacking := slices.DeleteFunc(f.agents(service.Groups, events.Live), func(agent events.Presence) bool {
			return slices.Contains(agent.Features, feature)
		})
		if len(lacking) > 0 {
			texts = append(texts, agentsNamed(textsOf(lacking, nameOf))+" cannot do "+shorten(string(feature), 100))
		}
	}
	return shorten(strings.Join(texts, "; "), outcomeBytes/4)
}
