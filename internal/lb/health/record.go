package health

import (
	"math"
	"time"
)

const (
	// maxFailures bounds the evidence against a node, so that it fades within
	// seconds however many calls a fault caught. Successes shrink in step.
	maxFailures = 8
	// maxBatch is how many outcomes of one batch count. It bounds the work and
	// the weight of one report.
	maxBatch = 100
	// longMemory is how many outcomes it takes to measure a failure rate of 1%.
	longMemory = 1000
	// changeChance is how unlikely a run of failures must be, going by the
	// record, to mean that the node has changed.
	changeChance = 0.001
	// doubt is how many standard deviations of a failure count are put down to luck.
	// It clears a node once its failures have faded to a third of one.
	doubt = 0.6
	// priorSuccesses keeps the odds finite for a node that never succeeded.
	priorSuccesses = 0.2
	// harmlessOdds are odds of failure too small to tell nodes apart by.
	harmlessOdds = 0.005

	// latencyMemory is how many successes the mean latency spans.
	latencyMemory = 10
	// luckyStrikes is how many slow calls in a row are put down to luck. Each
	// further one steepens the penalty, so a node keeps the calls to clear its name.
	luckyStrikes = 4
	// steepness is enough to empty a node that is five times slower.
	steepness = 4
	// maxStrikes lets two quick calls clear a node, but not one.
	maxStrikes = 2 * (luckyStrikes + steepness)
)

// Record is what is known of one node.
type Record struct {
	successes, failures float64
	surprise            float64 // minus the log of the chance of the failures since the last success
	chronic             float64 // the share of failures in about the last longMemory outcomes

	latency float64 // mean over successes only, or failing fast would look good
	samples float64 // the weight behind latency, at most latencyMemory
	strikes int     // one more for each slow success, and halved by a quick one

	rate successRate // judges in place of the counts above; nil under [Adaptive]
}

// NewRecord returns the record of a node that nobody has called yet.
func NewRecord(policy Policy) Record {
	switch policy {
	case Essay:
		return Record{rate: new(window)}
	case Essay2019:
		return Record{rate: new(average)}
	default:
		return Record{}
	}
}

// Add records a batch of outcomes. Their order is lost, so it spreads the
// failures evenly among the successes.
func (r *Record) Add(now time.Duration, successes, failures int) {
	total := successes + failures
	if total == 0 {
		return
	}
	if r.rate != nil {
		r.rate.add(now, float64(successes), float64(total))
	}
	for i := range min(total, maxBatch) {
		if (i+1)*failures/total > i*failures/total {
			r.fail()
		} else {
			r.succeed()
		}
	}
}

func (r *Record) fail() {
	r.failures++
	r.chronic += (1 - r.chronic) / longMemory
	if r.surprise += math.Log1p(r.successes / r.failures); r.surprise > -math.Log(changeChance) {
		r.successes /= 2
	}
	if r.failures > maxFailures {
		r.successes, r.failures = r.successes*maxFailures/r.failures, maxFailures
	}
}

func (r *Record) succeed() {
	r.successes++
	r.chronic = fade(r.chronic, 1-1.0/longMemory)
	r.surprise = 0
}

// AddLatency records the mean latency of one or more successes, and whether it
// was more than is tolerated. One slow call can make a mean slow, so no mean
// counts for more calls than luck explains.
func (r *Record) AddLatency(mean time.Duration, successes int, tolerated time.Duration) {
	successes = min(successes, luckyStrikes)
	if mean > max(tolerated, Jitter) {
		r.strikes = min(r.strikes+successes, maxStrikes)
	} else {
		r.strikes >>= successes
	}
	weight := float64(successes)
	r.samples = min(r.samples+weight, latencyMemory)
	r.latency += (float64(mean) - r.latency) * weight / r.samples
}

// Forget keeps the given share of the evidence. See [Survey.Retention].
func (r *Record) Forget(keep float64) {
	r.successes = fade(r.successes, keep)
	r.failures = fade(r.failures, keep)
	r.samples = fade(r.samples, keep)
}

// fade scales a count, and drops it before it gets small enough to slow the processor.
func fade(count, keep float64) float64 {
	const negligible = 1e-6
	if count *= keep; count < negligible {
		return 0
	}
	return count
}

// Dead reports whether the node fails far more calls than it serves.
func (r *Record) Dead() bool { return r.failures > 2*r.successes+priorSuccesses }

// Health rates the node's outcomes against its peers', from just above 0 to 1.
func (r *Record) Health(now time.Duration, peers Survey) float64 {
	if r.rate != nil {
		return r.rate.weight(now, peers.nodes)
	}
	return r.relativeHealth(peers.bestOdds)
}

func (r *Record) relativeHealth(bestOdds float64) float64 {
	low, _ := r.odds()
	return min(cube((bestOdds+harmlessOdds)/(low+harmlessOdds)), 1)
}

// odds returns the lowest and highest odds of failure that fit the evidence.
func (r *Record) odds() (low, high float64) {
	luck, successes := doubt*math.Sqrt(r.failures), r.successes+priorSuccesses
	return max(r.failures-luck, 0) / successes, (r.failures + luck) / successes
}

// Latency returns the mean latency of a node that mostly succeeds, and otherwise zero.
func (r *Record) Latency() time.Duration {
	if r.samples < 1 || r.successes <= r.failures {
		return 0
	}
	return time.Duration(r.latency)
}

// Speed rates the node's latency, from above 0 to 1 if it is within what is
// tolerated. Zero tolerates anything. Only [Adaptive] has this term.
func (r *Record) Speed(tolerated time.Duration) float64 {
	allowed, power := float64(max(tolerated, Jitter)), min(r.strikes-luckyStrikes, steepness)
	if r.rate != nil || tolerated == 0 || r.latency <= allowed || power <= 0 {
		return 1
	}
	// The penalty fades with the evidence, so that a slow node is tried again.
	return math.Pow(allowed/r.latency, float64(power)*min(r.samples, 1))
}
