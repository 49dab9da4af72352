package health

import "math"

const (
	// memory is about how many of a node's calls its failures are counted over. All other counts span longMemory calls.
	memory, longMemory = 64, 256
	// A node is worse than its service if its odds of failure exceed oddsFactor times
	// the service's by harmlessOdds, which is a little over two failures in memory.
	oddsFactor, harmlessOdds = 1.5, 0.035
	// saferMargin is the difference in odds to which one failure fades within about 200 calls.
	saferMargin = 0.001
	// changeChance is how unlikely a run of failures must be, going by the
	// record, to mean that the node has changed.
	changeChance = 0.001
	// callsPerProbe bounds the share of all calls that go to avoided nodes while the others work.
	callsPerProbe = 350
)

// MaxProbeShare bounds the part of its calls that an avoided node keeps just because it has few.
const MaxProbeShare = 0.05

// Counts holds how some calls ended. A timeout counts as a failure.
type Counts struct{ Successes, Failures, Ignored float64 }

// CountsOf returns the counts of one call.
func CountsOf(outcome Outcome) Counts {
	switch outcome {
	case Success:
		return Counts{Successes: 1}
	case Failure, Timeout:
		return Counts{Failures: 1}
	default:
		return Counts{Ignored: 1}
	}
}

// Plus returns the sum of the counts.
func (c Counts) Plus(more Counts) Counts {
	return Counts{c.Successes + more.Successes, c.Failures + more.Failures, c.Ignored + more.Ignored}
}

// ratio counts recent bad and good calls.
type ratio struct{ bad, good float64 }

// add gives the counts the weight of about the last span calls.
func (r *ratio) add(bad, good, span float64) {
	const negligible = 1e-9 // Smaller counts would slow the processor.
	keep, scale := max(1-(bad+good)/span, 0), span/max(bad+good, span)
	r.bad, r.good = max(r.bad*keep, negligible)+bad*scale, max(r.good*keep, negligible)+good*scale
}

func (r *ratio) odds() float64 { return r.bad / (r.good + 1) }

// rate is the share of bad calls that goes with the odds.
func (r *ratio) rate() float64 { return r.bad / (r.bad + r.good + 1) }

func (r *ratio) worse(than *norm) bool { return r.odds() > oddsFactor*than.odds()+harmlessOdds }

// norm is the ratio of many nodes.
type norm struct {
	ratio
	// If bounded is set, the odds are at most bound.
	bounded bool
	bound   float64
}

func (n *norm) odds() float64 {
	if n.bounded {
		return min(n.ratio.odds(), n.bound)
	}
	return n.ratio.odds()
}

func (n *norm) boundByRate(rate float64) { n.bounded, n.bound = true, rate/(1-rate) }

// Average counts the recent calls to many nodes. Health is relative to that of the service, so a
// node that fails half its calls is avoided beside sound nodes, and preferred beside dead ones.
type Average struct{ failed, ignored norm }

// Add records some calls.
func (a *Average) Add(c Counts) {
	a.failed.add(c.Failures, c.Successes, longMemory)
	a.ignored.add(c.Ignored, c.Successes+c.Failures, longMemory)
}

// Bound keeps the average from being worse than the mean of the records, in which every node counts alike. It is for
// unequal static weights: a node that gets most of the calls makes the average, and could never be worse than it.
// With no records it lifts the bound.
func (a *Average) Bound(records []*Record) {
	if len(records) == 0 {
		a.failed.bounded, a.ignored.bounded = false, false
		return
	}
	var failed, ignored float64
	for _, r := range records {
		failed, ignored = failed+r.failed.rate(), ignored+r.ignored.rate()
	}
	a.failed.boundByRate(failed / float64(len(records)))
	a.ignored.boundByRate(ignored / float64(len(records)))
}

// Record counts the recent calls to one node. The zero value is a node that nobody has called.
type Record struct {
	failed, ignored ratio
	// surprise is minus the log of the chance of the failures since the last success.
	surprise float64
}

// Add records some calls.
func (r *Record) Add(c Counts) {
	r.failed.add(c.Failures, c.Successes, memory)
	r.ignored.add(c.Ignored, c.Successes+c.Failures, longMemory)
	if c.Successes > 0 {
		r.surprise = 0
		return
	}
	for range min(int(c.Failures), memory) {
		r.surprise += math.Log1p(r.failed.good / r.failed.bad)
		if r.surprise > -math.Log(changeChance) {
			r.failed.good /= 2 // The successes no longer describe the node.
		}
	}
}

// Failures returns the number of recent failures.
func (r *Record) Failures() float64 { return r.failed.bad }

// Failing reports whether the node fails more of its calls than the service does, by more than luck explains.
func (r *Record) Failing(service *Average) bool { return r.failed.worse(&service.failed) }

// Unreliable reports whether the node is failing, or has more ignored calls than the
// service. So a node that answers everything with a quick 400 is given no extra calls.
func (r *Record) Unreliable(service *Average) bool {
	return r.Failing(service) || r.ignored.worse(&service.ignored)
}

// Safer reports whether the node fails fewer calls than its working peers. Its calls then stay with
// it however slow it is, as a node that turns calls away at a quota shows no queue.
func (r *Record) Safer(peers *Average) bool { return r.failed.odds()+saferMargin < peers.failed.odds() }

// FailingShare returns the part of its own calls that a failing node keeps. It grows with the
// failures of its peers, as a probe then costs less, and the difference is more likely to be luck.
func (r *Record) FailingShare(peers *Average) float64 {
	const failureRateShare = 1.0 / 16
	usual := peers.failed.odds()
	relative := min(usual/r.failed.odds(), 1)
	return max(relative*relative, failureRateShare*usual/(1+usual))
}

// ProbeShare returns the least part of its own calls that an avoided node keeps, to show that it has healed.
// static is its static weight as a multiple of the mean.
func ProbeShare(nodes, avoided int, static float64) float64 {
	even := float64(nodes) / float64(callsPerProbe*max(avoided, 1))
	return min(even/static, max(even, MaxProbeShare))
}
