package aggregate

import (
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// harmLifetime is how long harm and holding are published after the last report of them.
	harmLifetime = 3 * health.Period
	// admitGrowth lets the cap rise above what was served, or it could only ever fall.
	admitGrowth = 1.1
	// minAdmit bounds the harm of a cap that is wrong.
	minAdmit = 0.1
)

// overload follows whether a service's calls are harmed or held, and how many get through.
type overload struct {
	detector               health.HarmDetector
	wait                   time.Duration // how long the harmed calls had waited
	harmedUntil, heldUntil time.Duration
	// capped is set by harm, and stays set for as long as clients go on holding calls.
	capped bool

	calls                   tickCalls
	offeredRate, servedRate float64 // calls a second, over about the last second
	// peakRate falls slowly, so that lost reports do not make a busy service look quiet.
	peakRate float64
}

// tickCalls sums up the calls to all nodes since the last tick.
type tickCalls struct {
	offered, served, successes int
	latencyMS                  float64 // summed over the successes
	lateFailures, lateTimeouts int
	longestWait                time.Duration // of those
}

// add takes in what a client that waits for timeoutMS reports of a node with the given base.
func (c *tickCalls) add(o events.NodeOutcomes, timeoutMS float64, base time.Duration) {
	c.served += o.Successes + o.Ignored
	c.successes += o.Successes
	c.latencyMS += o.LatencyMS * float64(o.Successes)
	if o.FailureLatencyMS == 0 && o.Timeouts > 0 {
		o.FailureLatencyMS = timeoutMS
	}
	if took := health.FromMilliseconds(o.FailureLatencyMS); health.IsLate(took, base) {
		c.lateFailures, c.lateTimeouts, c.longestWait = c.lateFailures+o.Failures, c.lateTimeouts+o.Timeouts, max(c.longestWait, took)
	}
}

func (o *overload) tick(now, elapsed time.Duration) {
	o.detectHarm(now)
	o.capped = o.harmed(now) || o.capped && o.holding(now)
	const rateTime, peakTime = time.Second, 30 * time.Second
	blend := min(float64(elapsed)/float64(rateTime), 1)
	o.offeredRate += (float64(o.calls.offered)/elapsed.Seconds() - o.offeredRate) * blend
	o.servedRate += (float64(o.calls.served)/elapsed.Seconds() - o.servedRate) * blend
	o.peakRate = max(o.offeredRate, o.peakRate*max(1-float64(elapsed)/float64(peakTime), 0))
	o.calls = tickCalls{}
}

func (o *overload) detectHarm(now time.Duration) {
	c := o.calls
	if c.successes > 0 {
		o.detector.AddSuccesses(now, health.FromMilliseconds(c.latencyMS/float64(c.successes)), c.successes)
	}
	// A tick has lost the order of its calls, so its successes cancel late calls here: two failures each, or many timeouts.
	timedOut, canceled := c.lateTimeouts > c.lateFailures, 2*c.successes
	if timedOut {
		canceled = 16 * c.successes
	}
	late := c.lateFailures + c.lateTimeouts - canceled
	if late <= 0 {
		return
	}
	if harm, ok := o.detector.AddLate(now, c.longestWait, late, timedOut); ok {
		if !o.harmed(now) || harm.Wait > o.wait {
			o.wait = harm.Wait
		}
		o.harmedUntil = now + harmLifetime
	}
}

func (o *overload) harmed(now time.Duration) bool  { return now < o.harmedUntil }
func (o *overload) holding(now time.Duration) bool { return now < o.heldUntil }

// admit returns the share of calls that a client which cannot hold calls should send.
func (o *overload) admit() float64 {
	if !o.capped || o.offeredRate == 0 {
		return 1
	}
	return min(max(admitGrowth*o.servedRate/o.offeredRate, minAdmit), 1)
}
