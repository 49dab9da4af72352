package requests

import (
	"context"
	"fmt"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/feature"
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
	missing := slices.IndexFunc(needed, func(f events.Feature) bool { return !slices.Contains(lease.Features, f) })
	if err == nil && lease.Holder != "" && missing >= 0 {
		parsed.Refuse(fmt.Sprintf("features that the leading worker lacks: %s cannot do %s. Upgrade the workers, or leave that out", lease.Holder, needed[missing]))
	}
	return parsed, err
}

// workerFeatures returns what a worker must have announced to carry a request out.
func workerFeatures(r *lbr.Request) (features []events.Feature) {
	if r.DrainHost != "" || r.UndrainHost != "" {
		return []events.Feature{events.FeatureUpstreamWeights}
	}
	added := slices.Concat(r.AddUpstreams, r.ReplaceUpstreams)
	features = feature.OfUpstreams(added)
	if r.Action != lbr.Update || r.OnlyRemoves() {
		return features
	}
	// Only a restore may have invalid options, and they have no effect.
	if _, err := r.Service.Options.Ballast(); err == nil {
		idle := func(needed events.Feature) bool { return feature.IsStage(needed) && len(added) == 0 }
		features = append(features, slices.DeleteFunc(feature.OfOptions(r.Service.Options), idle)...)
	}
	return append(features, feature.OfDomains(r.Service.Domains...)...)
}
