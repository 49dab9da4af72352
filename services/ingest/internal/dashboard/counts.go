package dashboard

import (
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// NodeCounts counts a service's addresses. One that is neither in service nor drained has a static weight of 0.
type NodeCounts struct {
	NodeCount int `json:"nodeCount"`
	InService int `json:"inService"`
	Drained   int `json:"drained"`
}

func countNodes(upstreams []lbr.Upstream) NodeCounts {
	undrained := map[string]bool{}
	for _, upstream := range upstreams {
		undrained[upstream.Address] = undrained[upstream.Address] || !upstream.Drained
	}
	counts := NodeCounts{NodeCount: len(undrained), InService: len(plan.Addresses(lbr.InService(upstreams)))}
	for _, isUndrained := range undrained {
		counts.Drained += oneIf(!isUndrained)
	}
	return counts
}
