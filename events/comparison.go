package events

import "github.com/ballast-lb/ballast/pkg/lbr"

// ComparisonsSubject carries each [Comparison], from health-stats to the worker.
const ComparisonsSubject = "ballast.comparisons"

// Comparison tells how calls to the two sides of a rollout ended, over the same short time.
// It is also sent while there are no calls, so that no traffic can be told from no news.
type Comparison struct {
	// Request is the sequence of the request that is being rolled out.
	Request uint64 `json:"request"`
	// Over is the time since the last comparison.
	Over lbr.Duration `json:"over"`
	New  Side         `json:"new"`
	Old  Side         `json:"old"`
}

// EventType implements [Payload].
func (Comparison) EventType() string { return "ballast.rollout.comparison.v1" }

// Side is the new or the old upstreams of a rollout.
type Side struct {
	lbr.CallStats
	Nodes int `json:"nodes"`
	// Shed counts the nodes that are failing, slow or silent. Down counts those whose latest calls all failed, hang or got a 4xx.
	Shed int `json:"shed,omitempty"`
	Down int `json:"down,omitempty"`
}
