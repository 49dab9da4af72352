package balance

import (
	"time"

	"github.com/ballast-lb/ballast/internal/health"
)

// node is one client's view of one node. The balancer's lock guards it.
type node struct {
	address string // never changes
	index   int    // in Balancer.nodes, or removed

	record health.Record
	gauge  health.Gauge // limits under [health.Adaptive]
	vegas  vegas        // limits under [health.Essay]

	inFlight int
	// heard is when the node last answered, or was last called while idle.
	heard time.Duration

	ungauged, unreported tally
	stalled              int     // how many of inFlight have been reported as stalled
	advice               float64 // the fleet's weight, as a share of its highest
}

const (
	// removed is the index of a node that is no longer a member.
	removed = -1
	// staleReading is the age at which outcomes no longer tell of a queue.
	// Without it one burst's queue would limit the next burst, however much later.
	staleReading = 4 * health.Period
)

// tally counts the outcomes of a stretch of time.
type tally struct {
	successes, failures, timeouts, ignored int
	latency                                time.Duration // summed over the successes
}

func (t *tally) add(outcome health.Outcome, latency time.Duration) {
	switch outcome {
	case health.Success:
		t.successes++
		t.latency += latency
	case health.Failure:
		t.failures++
	case health.Timeout:
		t.timeouts++
	case health.Ignored:
		t.ignored++
	}
}

func (t *tally) answers() int { return t.successes + t.failures + t.ignored }

func (t *tally) meanLatency() time.Duration { return t.latency / time.Duration(max(t.successes, 1)) }

func (n *node) begin(now time.Duration) {
	if n.inFlight == 0 {
		n.heard = now
	}
	n.inFlight++
}

func (n *node) end(now time.Duration, outcome health.Outcome, latency time.Duration) {
	n.inFlight--
	n.stalled = max(n.stalled-1, 0)
	n.ungauged.add(outcome, latency)
	n.unreported.add(outcome, latency)
	switch outcome {
	case health.Success:
		n.record.Add(now, 1, 0)
		n.record.AddLatency(latency, 1)
		n.heard = now
	case health.Failure:
		n.record.Add(now, 0, 1)
		n.heard = now
	case health.Timeout:
		n.record.Add(now, 0, 1)
	case health.Ignored:
		// It may have been an answer, such as a 404, so the node is not held to be silent.
		n.heard = now
	}
}

// silence returns how long the node has had calls open and answered none.
func (n *node) silence(now time.Duration) time.Duration {
	if n.inFlight == 0 {
		return 0
	}
	return now - n.heard
}

func (n *node) updateGauge(now, elapsed, timeout time.Duration) {
	if elapsed > staleReading {
		n.ungauged = tally{}
	}
	n.gauge.Update(health.Reading{
		Elapsed:      elapsed,
		Answers:      n.ungauged.answers(),
		Latency:      n.ungauged.meanLatency(),
		Unresponsive: n.ungauged.timeouts > n.ungauged.answers() || n.silence(now) > timeout,
		Timeout:      timeout,
	})
	n.ungauged = tally{}
}
