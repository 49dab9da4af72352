package rollout

import (
	"math"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	// longestWarmUp is how long new upstreams may be slow or shed at first. A short rollout allows half of its time.
	longestWarmUp = 15 * time.Second

	// A block of the failure test lasts at least blockTime, and has a call to the new side and blockOldCalls to the old.
	blockTime, blockOldCalls = 450 * time.Millisecond, 3
	// mostPerBlock caps a block's likelihood ratio. Real failures come in bursts, and one short burst must not decide.
	mostPerBlock = 5

	// The new side is slower in a block if its mean latency is both slowerFactor times and slowerByMS above the old side's.
	slowerFactor, slowerByMS = 1.5, 2
	// slowerOften is how often the latency test's alternative has that happen. For equal sides it is at most half.
	slowerOften = 0.8
	// latencyCalls is the fewest successes of the new side in a block of the latency test.
	latencyCalls = 3

	// recentTime is about how far back the new side's calls are compared with its share.
	recentTime = 5 * time.Second
)

// oddsRatios are the failure test's alternatives: the new side's odds of failing a call, over the old side's.
var oddsRatios = [...]float64{2, 5, 25}

// Evidence is what comparisons have shown in one rollout.
//
// It holds the scores of Page's CUSUM test. Each block of time adds a log-likelihood ratio to a score, and no score
// falls below zero. A block compares the sides with each other alone, so a fault that hits both adds nothing.
type Evidence struct {
	// Share is the share of calls that the current step gives the new side. The caller keeps it current.
	Share float64

	// New and Old sum up the current step, of which Watched is how much has been reported on.
	New, Old lbr.CallStats
	Watched  time.Duration
	// AllNew and AllOld sum up every step.
	AllNew, AllOld lbr.CallStats

	options lbr.Rollout
	step    int
	// age is how long all steps have been watched.
	age time.Duration

	failureScores [len(oddsRatios)]float64
	block         events.Comparison
	latencyScore  float64
	// timedNew and timedOld are the block of the latency test.
	timedNew, timedOld lbr.CallStats

	// latest is the last comparison. recentNew and recentDue are decaying counts of the calls that the new side got, and was due.
	latest               events.Comparison
	recentNew, recentDue float64
	// shedFor is how long the new side has been shed without a break, after its warm-up.
	shedFor time.Duration
}

// NewEvidence returns the evidence of a rollout that is about to begin a step. The options must have their defaults filled in.
func NewEvidence(options lbr.Rollout, step int) *Evidence {
	return &Evidence{options: options, step: step, age: time.Duration(step) * time.Duration(options.StepTime)}
}

// BeginStep starts the sums of the step with this index. The scores go on.
func (e *Evidence) BeginStep(step int) {
	e.step, e.New, e.Old, e.Watched = step, lbr.CallStats{}, lbr.CallStats{}, 0
}

// Add takes the next comparison.
func (e *Evidence) Add(c events.Comparison) {
	// A long gap was spent paused or cut off, and says nothing of the upstreams.
	over := min(max(time.Duration(c.Over), 0), time.Second)
	e.New, e.Old, e.Watched, e.age = sum(e.New, c.New.CallStats), sum(e.Old, c.Old.CallStats), e.Watched+over, e.age+over
	e.AllNew, e.AllOld = sum(e.AllNew, c.New.CallStats), sum(e.AllOld, c.Old.CallStats)
	e.testFailures(c)

	decay := math.Exp(-over.Seconds() / recentTime.Seconds())
	e.latest, e.recentNew, e.recentDue = c, e.recentNew*decay+float64(c.New.Calls), e.recentDue*decay+e.Share*float64(c.New.Calls+c.Old.Calls)
	if e.age <= min(longestWarmUp, e.length()/2) {
		return
	}
	e.testLatency(c)
	e.shedFor += over
	if !e.shed() {
		e.shedFor = 0
	}
}

// shed reports whether the new side serves far less than its share. That one node is shed is not enough: it then gets so few
// calls that it stays shed for long after a little bad luck.
func (e *Evidence) shed() bool {
	newSide, oldSide := e.latest.New, e.latest.Old
	due := e.Share * float64(e.New.Calls+e.Old.Calls)
	switch {
	case newSide.Down*oldSide.Nodes > oldSide.Down*newSide.Nodes:
		return true
	case e.New.Calls < EnoughCalls && due >= 2*EnoughCalls:
		return true
	case e.New.Calls < EnoughCalls && newSide.Shed == newSide.Nodes && oldSide.Shed < oldSide.Nodes && newSide.Nodes > 0:
		// In a quiet service, nodes that were only slow when cold may need a later step's calls to show that they no longer are.
		onlySlow := e.AllNew.Calls > 0 && e.AllNew.Failures == 0
		return !onlySlow || e.step == len(e.options.Steps)-1
	default:
		return newSide.Shed > 0 && e.recentDue >= EnoughCalls && e.recentNew < e.recentDue/2
	}
}

// length is how long the rollout takes if no step is extended.
func (e *Evidence) length() time.Duration {
	return time.Duration(len(e.options.Steps)) * time.Duration(e.options.StepTime)
}

// testFailures asks on which side a block's failures fell. With equal sides, each falls on the new side
// with that side's share of the block's calls as its probability, whatever the rate of failures is.
func (e *Evidence) testFailures(c events.Comparison) {
	b := &e.block
	b.Over, b.New.CallStats, b.Old.CallStats = b.Over+c.Over, sum(b.New.CallStats, c.New.CallStats), sum(b.Old.CallStats, c.Old.CallStats)
	if time.Duration(b.Over) < blockTime || b.New.Calls == 0 || b.Old.Calls < blockOldCalls {
		return
	}
	share := float64(b.New.Calls) / float64(b.New.Calls+b.Old.Calls)
	onNew, onBoth := float64(b.New.Failures), float64(b.New.Failures+b.Old.Failures)
	for i, odds := range oddsRatios {
		ratio := onNew*math.Log(odds) - onBoth*math.Log(1-share+share*odds)
		e.failureScores[i] = max(0, e.failureScores[i]+min(ratio, math.Log(mostPerBlock)))
	}
	*b = events.Comparison{}
}

// testLatency is a sign test, since reports give only means. A small sample usually misses the rare slow calls,
// and so has the lower mean. The old side's sample is therefore never the smaller one.
func (e *Evidence) testLatency(c events.Comparison) {
	e.timedNew, e.timedOld = sum(e.timedNew, c.New.CallStats), sum(e.timedOld, c.Old.CallStats)
	if successes(e.timedNew) < latencyCalls {
		return
	}
	newMS, oldMS, oldIsSmaller := e.timedNew.LatencyMS, e.timedOld.LatencyMS, successes(e.timedOld) < successes(e.timedNew)
	e.timedNew = lbr.CallStats{}
	if oldIsSmaller || newMS == 0 || oldMS == 0 {
		return
	}
	likelihood := 1 - slowerOften
	if newMS > max(oldMS*slowerFactor, oldMS+slowerByMS) {
		likelihood = slowerOften
	}
	e.latencyScore, e.timedOld = max(0, e.latencyScore+math.Log(likelihood/0.5)), lbr.CallStats{}
}
