package machine

import (
	"fmt"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/rollout"
	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// because gives the reason for each verdict that is not a pass.
var because = map[rollout.Verdict]string{
	rollout.TooFewCalls:  fmt.Sprintf("a side had fewer than %d calls", rollout.EnoughCalls),
	rollout.NoNews:       "health-stats did not report",
	rollout.MoreFailures: "the new upstreams fail more calls than the old",
	rollout.Slower:       "the new upstreams are slower than the old",
	rollout.Shed:         "new upstreams do not serve their share of calls: they hang, answer 4xx, or are shed as failing or slow",
}

func (p *rolloutProgress) stepName() string {
	return fmt.Sprintf("step %d of %d (%d%%)", p.step+1, len(p.steps), p.steps[p.step].Percent)
}

func (p *rolloutProgress) wait(requestID string) wait {
	step := p.steps[p.step]
	return wait{kind: forRollout, reason: fmt.Sprintf("Watching rollout %s. %s", p.stepName(), describeSides(step.New, step.Old)), Wait: lbr.Wait{
		Deadline: step.Began.Add(time.Duration(p.options.StepTime) + rollout.Extension),
		Advice: fmt.Sprintf("The step takes %v, and longer only while new upstreams do not serve their share or health-stats is away. "+
			"`ballast promote %s` skips the rest, and `ballast cancel %[2]s` undoes it.", p.options.StepTime, shell.Quote(requestID)),
	}}
}

// summary describes a step that has ended without failing.
func (p *rolloutProgress) summary(verdict rollout.Verdict) string {
	outcome := "passed"
	if verdict != rollout.Pass {
		outcome = "was not judged, since " + because[verdict]
	}
	return fmt.Sprintf("Rollout %s %s. %s", p.stepName(), outcome, describeSides(p.evidence.New, p.evidence.Old))
}

// failure gives the figures of all steps, since a verdict can come just after a new one has begun.
func (p *rolloutProgress) failure(verdict rollout.Verdict) string {
	reason := because[verdict]
	if !verdict.Against() {
		reason += ", and withoutTraffic is fail"
	}
	text := fmt.Sprintf("Rollout failed in %s: %s. %s", p.stepName(), reason, describeSides(p.evidence.AllNew, p.evidence.AllOld))
	if p.evidence.AllNew != p.evidence.New {
		text += ". These figures include the earlier steps"
	}
	if verdict.Against() && p.newRoutes {
		text += ". The request also changes the routes, and its steps are served on the old ones. Set noRollout if the new upstreams cannot serve those"
	}
	return text
}

func describeSides(newSide, oldSide lbr.CallStats) string {
	return "New: " + describeStats(newSide) + ". Old: " + describeStats(oldSide)
}

func describeStats(stats lbr.CallStats) string {
	if stats.Calls == 0 {
		return "no calls"
	}
	text := fmt.Sprintf("%d of %d calls failed (%.1f%%)", stats.Failures, stats.Calls, 100*float64(stats.Failures)/float64(stats.Calls))
	if stats.LatencyMS > 0 {
		text += fmt.Sprintf(", mean %.1f ms", stats.LatencyMS)
	}
	return text
}
