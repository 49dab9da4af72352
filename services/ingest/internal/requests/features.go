package requests

import (
	"context"
	"fmt"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/leader"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// checkWorker refuses a request of which the leading worker would ignore a part, and so call it a SUCCESS too soon.
func checkWorker(ctx context.Context, s *store.Store, parsed parse.Parsed) (parse.Parsed, error) {
	needed := workerFeatures(&parsed.Request)
	if parsed.Refusal != nil || len(needed) == 0 {
		return parsed, nil
	}
	lease, _, err := leader.Current(ctx, s, leader.WorkerRole)
	missing := slices.IndexFunc(needed, func(feature events.Feature) bool { return !slices.Contains(lease.Features, feature) })
	if err == nil && lease.Holder != "" && missing >= 0 {
		parsed.Refuse(fmt.Sprintf("features that the leading worker lacks: %s cannot do %s. Upgrade the workers, or leave that out", lease.Holder, needed[missing]))
	}
	return parsed, err
}

// workerFeatures returns what a worker must have announced to carry a request out.
func workerFeatures(r *lbr.Request) (features []events.Feature) {
	added := slices.Concat(r.AddUpstreams, r.ReplaceUpstreams)
	weighted := func(u lbr.Upstream) bool { return u.Drained || u.Weight.Int() != lbr.DefaultWeight }
	if r.DrainHost != "" || r.UndrainHost != "" || slices.ContainsFunc(added, weighted) {
		features = append(features, events.FeatureUpstreamWeights)
	}
	if len(added) == 0 {
		return features
	}
	// Only a restore may have invalid options, and it has no stages.
	options, _ := r.Service.Options.Ballast()
	if options.HealthCheck != nil {
		features = append(features, events.OptionFeature("healthCheck"))
	}
	if options.Rollout != nil {
		features = append(features, events.OptionFeature("rollout"))
	}
	return features
}
