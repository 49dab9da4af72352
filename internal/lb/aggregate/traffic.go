package aggregate

import (
	"math"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	trafficTicks  = 8
	trafficWindow = trafficTicks * health.Period
	// maxDescribed keeps figures that nobody acts on from making weights too large to publish.
	maxDescribed = 2000
)

// tally counts calls as they were reported, whether or not the voters agreed.
type tally struct {
	elapsed          time.Duration
	calls            int
	successes, rated int     // rated leaves out the ignored calls
	timed            int     // the successes of known latency
	latencyMS        float64 // their sum
}

func (t *tally) add(other tally) {
	t.elapsed += other.elapsed
	t.calls += other.calls
	t.successes += other.successes
	t.rated += other.rated
	t.timed += other.timed
	t.latencyMS += other.latencyMS
}

// traffic is a node's last few ticks, for people to look at. No decision reads it.
type traffic struct {
	open tally
	// closed has the oldest first.
	closed []tally
}

func (t *traffic) add(o events.NodeOutcomes) {
	rated := o.Successes + o.Failures + o.Timeouts
	counts := tally{calls: rated + o.Ignored, successes: o.Successes, rated: rated}
	if o.LatencyMS > 0 {
		counts.timed, counts.latencyMS = o.Successes, o.LatencyMS*float64(o.Successes)
	}
	t.open.add(counts)
}

// tick closes the open tally, and reports whether the window still has a call.
func (t *traffic) tick(elapsed time.Duration) bool {
	if len(t.closed) == trafficTicks {
		t.closed = slices.Delete(t.closed, 0, 1)
	}
	t.open.elapsed = elapsed
	t.closed, t.open = append(t.closed, t.open), tally{}
	return slices.ContainsFunc(t.closed, func(past tally) bool { return past.calls > 0 })
}

func (t *traffic) describe(node *events.NodeWeight) {
	var sum tally
	for _, past := range t.closed {
		sum.add(past)
	}
	node.CallsPerSecond = rounded(float64(sum.calls) / max(sum.elapsed, trafficWindow).Seconds())
	if sum.rated > 0 {
		node.SuccessRate = new(rounded(float64(sum.successes) / float64(sum.rated)))
	}
	if sum.timed > 0 {
		node.LatencyMS = rounded(sum.latencyMS / float64(sum.timed))
	}
}

func rounded(figure float64) float64 { return math.Round(figure*1e4) / 1e4 }

// HasTraffic reports whether [Service.Describe] has anything to add.
func (s *Service) HasTraffic() bool {
	return len(s.nodes) <= maxDescribed && slices.ContainsFunc(s.nodes, func(n *node) bool { return n.traffic != nil && len(n.traffic.closed) > 0 })
}

// Describe returns [Service.Weights] with each node's recent calls, as of the last tick.
func (s *Service) Describe() events.Weights {
	weights := s.Weights()
	if s.HasTraffic() {
		for i, n := range s.nodes {
			if n.traffic != nil {
				n.traffic.describe(&weights.Nodes[i])
			}
		}
	}
	return weights
}
