package picker

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// node is one client's view of one node. The balancer's lock guards it.
type node struct {
	address string // never changes
	index   int    // in Balancer.nodes, or removed

	record health.Record
	gauge  health.Gauge // limits under [health.Adaptive]
	vegas  vegas        // limits under [health.Essay]

	inFlight int
	// unanswered counts the open calls that began after the node last answered,
	// the first of them at asked. A call that others have overtaken is merely long.
	unanswered int
	asked      time.Duration

	ungauged, unreported tally
	stalled              int     // how many of unanswered have been reported as stalled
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
	fastest                                time.Duration // of the successes
}

func (t *tally) add(outcome health.Outcome, latency time.Duration) {
	switch outcome {
	case health.Success:
		if t.successes == 0 || latency < t.fastest {
			t.fastest = latency
		}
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
	if n.unanswered == 0 {
		n.asked = now
	}
	n.unanswered++
	n.inFlight++
}

func (n *node) end(now time.Duration, outcome health.Outcome, latency time.Duration) {
	n.inFlight--
	n.ungauged.add(outcome, latency)
	n.unreported.add(outcome, latency)
	switch outcome {
	case health.Success:
		n.record.Add(now, 1, 0)
	case health.Failure, health.Timeout:
		n.record.Add(now, 0, 1)
	case health.Ignored:
	}
	if outcome != health.Timeout {
		// Even an ignored call may have had an answer, such as a 404.
		n.unanswered, n.stalled = 0, 0
	} else if now-latency >= n.asked {
		n.unanswered, n.stalled = max(n.unanswered-1, 0), max(n.stalled-1, 0)
	}
}

// silence returns how long the node has been asked and has not answered.
func (n *node) silence(now time.Duration) time.Duration {
	if n.unanswered == 0 {
		return 0
	}
	return now - n.asked
}

func (n *node) updateGauge(now, elapsed, timeout time.Duration) {
	if elapsed > staleReading {
		n.ungauged = tally{}
	}
	n.gauge.Update(health.Reading{
		Elapsed:      elapsed,
		Answers:      n.ungauged.answers(),
		Successes:    n.ungauged.successes,
		Latency:      n.ungauged.meanLatency(),
		Fastest:      n.ungauged.fastest,
		Unresponsive: n.ungauged.timeouts > n.ungauged.answers() || n.unanswered > 1 && n.silence(now) > timeout,
		Timeout:      timeout,
	})
	n.ungauged = tally{}
}
