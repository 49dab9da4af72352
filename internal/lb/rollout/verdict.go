package rollout

import (
	"math"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// Extension is how long a step may go on past its time, and how long new upstreams may be shed.
	// It outlasts a takeover of health-stats, and the time between calls to a node that is shed.
	Extension = 30 * time.Second
	// EnoughCalls is the fewest calls on each side by which a step is judged.
	EnoughCalls = 20

	// falseAlarms bounds the probability that the tests fail a rollout whose sides are equal.
	falseAlarms = 0.01
)

// Verdict is what to do about a step.
type Verdict int

// The verdicts. Those from MoreFailures on are against the new upstreams.
const (
	Watch Verdict = iota
	Pass
	// TooFewCalls and NoNews leave the step to the rollout's withoutTraffic.
	TooFewCalls
	NoNews
	MoreFailures
	Slower
	// Shed means that balancers keep calls from the new upstreams, or that those leave theirs unserved.
	Shed
)

// Against reports whether the verdict fails the rollout.
func (v Verdict) Against() bool { return v >= MoreFailures }

// Verdict judges a step that began some time ago.
// It is not Watch once the step's time and the [Extension] have passed.
func (e *Evidence) Verdict(elapsed time.Duration) Verdict {
	stepTime, shed := time.Duration(e.options.StepTime), e.shed()
	switch {
	case slices.Max(e.failureScores[:]) >= e.threshold():
		return MoreFailures
	case e.latencyScore >= e.threshold():
		return Slower
	case e.shedFor >= Extension:
		return Shed
	case (shed || e.Watched < stepTime) && elapsed < stepTime+Extension:
		return Watch
	case shed:
		return Shed
	case e.Watched < stepTime:
		return NoNews
	case e.New.Calls < EnoughCalls, e.Old.Calls < EnoughCalls && e.latest.Old.Shed == 0:
		return TooFewCalls
	default:
		return Pass
	}
}

// threshold allows for looking again and again. By Ville's inequality, a score that starts from zero
// reaches log(n) with a probability of at most 1/n. Each score may start again with each comparison.
func (e *Evidence) threshold() float64 {
	longest := e.length() + time.Duration(len(e.options.Steps))*Extension
	starts := float64(len(oddsRatios)+1) * float64(longest/health.Period)
	return math.Log(starts / falseAlarms)
}
