// Package feature says what agents and workers must have announced to carry a request out.
package feature

import (
	"maps"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// The features of a request's stages.
var (
	HealthCheck = events.OptionFeature("healthCheck")
	Rollout     = events.OptionFeature("rollout")
)

// IsStage reports whether a feature acts only while upstreams are brought in, and leaves nothing in the committed state.
func IsStage(feature events.Feature) bool { return feature == HealthCheck || feature == Rollout }

// Routing returns the features that decide how calls are matched and passed on. A driver with the user's templates has none.
func Routing() []events.Feature {
	return []events.Feature{
		events.OptionFeature("protocol"), events.OptionFeature("stripPrefix"), events.OptionFeature("wholeSegments"), events.FeatureWildcardDomains,
	}
}

// Worker returns what a worker of this release announces.
func Worker() []events.Feature {
	return append([]events.Feature{events.FeatureUpstreamWeights, HealthCheck, Rollout}, Routing()...)
}

// OfOptions returns a feature for each key of options.ballast that changes anything.
// Any key counts, so that a worker needs no change when agents learn a new one.
func OfOptions(options lbr.Options) (features []events.Feature) {
	ballast, _ := options["ballast"].(map[string]any)
	for _, key := range slices.Sorted(maps.Keys(ballast)) {
		if value := ballast[key]; value != nil && value != false && (key != "protocol" || value != string(lbr.HTTP1)) {
			features = append(features, events.OptionFeature(key))
		}
	}
	return features
}

// OfDomains returns the features that routes on these domains need.
func OfDomains(domains ...string) []events.Feature {
	if slices.ContainsFunc(domains, hostport.IsWildcard) {
		return []events.Feature{events.FeatureWildcardDomains}
	}
	return nil
}

// OfUpstreams returns the features that these upstreams need.
func OfUpstreams(upstreams []lbr.Upstream) []events.Feature {
	if slices.ContainsFunc(upstreams, func(u lbr.Upstream) bool { return u.Drained || u.Weight.Int() != lbr.DefaultWeight }) {
		return []events.Feature{events.FeatureUpstreamWeights}
	}
	return nil
}
