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
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// prepare returns the record of a request, with its aliases expanded. It also returns any refusal that the record holds.
func prepare(ctx context.Context, s *store.Store, sender lbr.Sender, parsed parse.Parsed) (record.Request, *parse.Refusal, error) {
	request := recordOf(sender, parsed)
	if err := expand(ctx, s, &request); err != nil || parsed.Refusal != nil {
		return request, parsed.Refusal, err
	}
	// This comes second, since an alias may bring a wildcard.
	cause, err := checkWorker(ctx, s, request.Body)
	if cause != "" {
		parsed.Refuse(cause)
		request = recordOf(sender, parsed)
	}
	return request, parsed.Refusal, err
}

// checkWorker gives the cause to refuse a request of which the leading worker would ignore a part, and so call it a SUCCESS too soon.
func checkWorker(ctx context.Context, s *store.Store, request *lbr.Request) (cause string, err error) {
	needed := workerFeatures(request)
	if len(needed) == 0 {
		return "", nil
	}
	lease, _, err := leader.Current(ctx, s, leader.WorkerRole)
	missing := slices.IndexFunc(needed, func(f events.Feature) bool { return !slices.Contains(lease.Features, f) })
	if err == nil && lease.Holder != "" && missing >= 0 {
		cause = fmt.Sprintf("features that the leading worker lacks: %s cannot do %s. Upgrade the workers, or leave that out", lease.Holder, needed[missing])
	}
	return cause, err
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
