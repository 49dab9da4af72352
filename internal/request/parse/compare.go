package parse

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Same reports whether two requests ask for the same thing. The order of a list
// makes no difference, and nor does a default that is spelled out.
func Same(a, b *lbr.Request) bool { return digest(a, nil) == digest(b, nil) }

// SameButForRemovals reports whether two requests bring the same upstreams to the
// same service. Singularity works out its removals anew when it repeats a deploy.
func SameButForRemovals(a, b *lbr.Request) bool {
	other := *b
	other.RemoveUpstreams = a.RemoveUpstreams
	return len(a.AddUpstreams) > 0 && Same(a, &other)
}

// digest covers the faults too, since a value of the wrong type leaves no trace in the request.
func digest(request *lbr.Request, faults []fault) string {
	r := *request
	r.Service.Owners = sortedSet(append([]string{}, r.Service.Owners...))
	r.Service.AdditionalPaths = sortedSet(append([]string{}, r.Service.AdditionalPaths...))
	r.AddUpstreams = sortedUpstreams(r.AddUpstreams, r.ID)
	r.RemoveUpstreams = sortedUpstreams(r.RemoveUpstreams, r.ID)
	r.ReplaceUpstreams = sortedUpstreams(r.ReplaceUpstreams, "")
	var problems []string
	for _, fault := range faults {
		problems = append(problems, fault.problem)
	}

	hash := sha256.New()
	// What was read from JSON always encodes, and a hash takes every write.
	_ = json.NewEncoder(hash).Encode(r)
	_ = json.NewEncoder(hash).Encode(sortedSet(problems))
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
