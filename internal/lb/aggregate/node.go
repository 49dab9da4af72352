package aggregate

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// latencyTolerance is how much slower than the median node one may be for
	// free. All clients act on a weight at once, so chasing small differences,
	// or the one fastest node, would swing the load back and forth.
	latencyTolerance = 2
	// maxRise is how much a preference may grow in a tick, counted from at least
	// riseFrom. It has a few calls probe a node, and not every client at once.
	maxRise  = 2
	riseFrom = 0.005
	// minPreference keeps a slow node in view.
	minPreference = 1e-6
)

// node is the pooled view of one node.
type node struct {
	address   string
	record    health.Record
	gauge     health.Gauge
	witnesses panel
	traffic   traffic
	// preference is the node's weight, from above 0 to 1, while capacity is no concern.
	preference float64

	successes, answers, timeouts int           // since the last tick
	fastest                      time.Duration // the lowest latency in a report since then, or zero
	// silent is set by a stalled call, until the node answers anyone.
	silent bool
}

func (n *node) add(now time.Duration, client uint64, timeout time.Duration, o events.NodeOutcomes) {
	n.traffic.add(o)
	n.answers += o.Ignored
	if o.Successes+o.Failures+o.Ignored > 0 {
		n.silent = false
	}
	if o.Stalled > 0 && !n.silent {
		// The first may be a long poll.
		n.silent = true
		o.Stalled--
	}
	if o.Successes+o.Failures+o.Timeouts+o.Stalled == 0 {
		return
	}
	latency := health.FromMilliseconds(o.LatencyMS)
	n.witnesses.hear(now, client, testimony{
		successes: o.Successes,
		failures:  o.Failures + o.Timeouts + o.Stalled,
		latency:   latency,
		timeout:   timeout,
	})
	if !n.witnesses.agree(now) {
		o.Failures, o.Timeouts, o.Stalled = 0, 0, 0
	}
	// Stalled calls count now, and again if they time out.
	n.record.Add(now, o.Successes, o.Failures+o.Timeouts+o.Stalled)
	if latency > 0 && o.Successes > 0 && (n.fastest == 0 || latency < n.fastest) {
		n.fastest = latency
	}
	n.successes += o.Successes
	n.answers += o.Successes + o.Failures
	n.timeouts += o.Timeouts
}

// tick takes stock of what was reported between the two times.
func (n *node) tick(since, now, tolerated time.Duration) {
	n.traffic.tick(now - since)
	latency := n.witnesses.latency(since)
	if latency > 0 && n.successes > 0 {
		n.record.AddLatency(latency, n.successes, tolerated)
	}
	n.gauge.Update(health.Reading{
		Elapsed:      now - since,
		Answers:      n.answers,
		Successes:    n.successes,
		Latency:      latency,
		Fastest:      n.fastest,
		Unresponsive: n.timeouts > n.answers,
		Timeout:      n.witnesses.timeout(),
	})
	n.successes, n.answers, n.timeouts, n.fastest = 0, 0, 0, 0
}

// updatePreference rates the node against its peers.
func (n *node) updatePreference(now time.Duration, peers health.Survey, tolerated time.Duration) {
	wanted := n.record.Health(now, peers) * n.record.Speed(tolerated)
	n.preference = min(max(wanted, minPreference), maxRise*max(n.preference, riseFrom))
}
