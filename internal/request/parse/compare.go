package parse

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Same reports whether two requests ask for the same thing. It ignores the order of
// lists, and whether a default value is written out.
func Same(a, b *lbr.Request) bool { return digest(a, nil) == digest(b, nil) }

// SameButForRemovals reports whether two requests bring the same upstreams to the
// same service. Singularity computes its removals again when it repeats a deploy.
func SameButForRemovals(a, b *lbr.Request) bool {
	other := *b
	other.RemoveUpstreams = a.RemoveUpstreams
	return len(a.AddUpstreams) > 0 && Same(a, &other)
}

// digest includes the faults, because a value of the wrong type is left out of the request.
// Digests are stored: if a fault's digested text changes, a repeat of an earlier request no longer matches.
func digest(request *lbr.Request, faults []fault) string {
	r := *request
	r.Service.Owners = lists.Union(r.Service.Owners)
	r.Service.AdditionalPaths = lists.Union(r.Service.AdditionalPaths)
	r.AddUpstreams = sortedUpstreams(r.AddUpstreams, r.ID)
	r.RemoveUpstreams = sortedUpstreams(r.RemoveUpstreams, r.ID)
	r.ReplaceUpstreams = sortedUpstreams(r.ReplaceUpstreams, "")
	problems := lists.Map(faults, func(f fault) string { return f.digested })

	hash := sha256.New()
	// Values that came from JSON always encode, and writing to a hash cannot fail.
	_ = json.NewEncoder(hash).Encode(r)
	_ = json.NewEncoder(hash).Encode(slices.Compact(slices.Sorted(slices.Values(problems))))
	return hex.EncodeToString(hash.Sum(nil))
}

func sortedUpstreams(upstreams []lbr.Upstream, defaultRequestID string) []lbr.Upstream {
	sorted := append([]lbr.Upstream{}, upstreams...)
	for i := range sorted {
		sorted[i].RequestID = cmp.Or(sorted[i].RequestID, defaultRequestID)
	}
	slices.SortFunc(sorted, func(a, b lbr.Upstream) int {
		return cmp.Or(cmp.Compare(a.Address, b.Address), cmp.Compare(a.Group, b.Group))
	})
	return sorted
}
