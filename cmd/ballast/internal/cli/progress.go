package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// progress prints each event of a slow request once. Below them, a terminal also has the figures as they change.
type progress struct {
	*screen
	// shown is the steps so far. Another worker may restart the timeline.
	shown []lbr.Step
	// advice and fault are the last that were printed.
	advice, fault string
	// checking is set while the request is at its health check.
	checking bool
	// began is the start of the last step of a rollout that was announced.
	began time.Time
}

// indent aligns text with the words of a timeline.
const indent = "          "

func (p *progress) show(response lbr.Response) {
	if len(response.Timeline) == 0 {
		return
	}
	if len(p.shown) == 0 {
		p.say("Waiting for request " + response.RequestID)
	}
	start := response.Timeline[0].At
	for _, step := range p.events(response) {
		p.step(start, step)
	}
	wait := response.Waiting
	if wait != nil && wait.Advice != p.advice && (!p.terminal || !isStaged(response)) {
		p.advice = wait.Advice
		p.line(faint.of(indent + wait.Advice))
	}
	switch fault := healthFault(response); {
	case p.terminal:
		p.setFooter(footerOf(response))
	case fault != "" && fault != p.fault:
		p.fault = fault
		p.say(indent + "Not passing: " + fault)
	}
}

// events returns what has happened since the last response, in order.
func (p *progress) events(response lbr.Response) (events []lbr.Step) {
	for _, step := range response.Timeline {
		if slices.Contains(p.shown, step) {
			continue
		}
		p.shown = append(p.shown, step)
		if p.checking && step.Phase == lbr.PhaseSendApply {
			p.checking, events = false, append(events, lbr.Step{At: step.At, Note: "Passed the health check"})
		}
		events = append(events, step)
	}
	p.checking = p.checking || isAtHealthCheck(response)
	for i, step := range response.Rollout {
		if step.Began.After(p.began) && !p.terminal {
			p.began = step.Began
			events = append(events, lbr.Step{At: step.Began, Note: fmt.Sprintf("Watching rollout step %d of %d (%d%%)", i+1, len(response.Rollout), step.Percent)})
		}
	}
	slices.SortStableFunc(events, func(a, b lbr.Step) int { return a.At.Compare(b.At) })
	return events
}

// footerOf returns the lines that say how a health check or a rollout stands just now.
func footerOf(response lbr.Response) (lines [][]span) {
	switch id := response.RequestID; {
	case isAtHealthCheck(response):
		left := max(time.Until(response.Waiting.Deadline), 0).Round(time.Second)
		lines = [][]span{nil, {bold.of("Health check"), plain.of(fmt.Sprintf("  %v left for %s", left, joinFirst(response.Waiting.Upstreams, 3)))}}
		if fault := healthFault(response); fault != "" {
			lines = append(lines, []span{yellow.of(fault)})
		}
	case isRollingOut(response):
		lines = append([][]span{nil}, aligned(rolloutHeading, rolloutRows(response.Rollout))...)
		lines = append(lines, nil, []span{faint.of("To skip the rest:  ballast promote " + shell.Quote(id))}, []span{faint.of("To undo it:        ballast cancel " + shell.Quote(id))})
	}
	return lines
}

func isAtHealthCheck(response lbr.Response) bool {
	return response.Waiting != nil && len(response.Waiting.Upstreams) > 0
}

// isRollingOut reports whether a rollout has steps left to skip.
func isRollingOut(response lbr.Response) bool {
	return response.State == lbr.Waiting && slices.ContainsFunc(response.Rollout, func(step lbr.RolloutStep) bool {
		return step.State == lbr.StepPending || step.State == lbr.StepWatching
	})
}

// isStaged reports whether a request waits for its health check, or for a step's time to pass.
func isStaged(response lbr.Response) bool {
	watched := slices.ContainsFunc(response.Rollout, func(step lbr.RolloutStep) bool { return step.State == lbr.StepWatching })
	return isAtHealthCheck(response) || watched && response.Waiting != nil
}

// waitReason is a waiting request's message without its deadline and its advice.
func waitReason(response lbr.Response) string {
	reason := messageWithoutWarnings(response)
	if response.Waiting != nil {
		reason = strings.TrimSuffix(reason, ". "+response.Waiting.Advice)
	}
	reason, _, _ = strings.Cut(reason, ". The deadline is ")
	return reason
}

// healthFault is what agents last saw of the upstreams that have not passed, if anything.
func healthFault(response lbr.Response) string {
	if !isAtHealthCheck(response) {
		return ""
	}
	// Neither an address nor a path has a space.
	_, fault, _ := strings.Cut(waitReason(response), ": ")
	return fault
}

var rolloutHeading = []string{"STEP", "STATE", "NEW CALLS", "FAILED", "MEAN", "OLD CALLS", "FAILED", "MEAN"}

var stepColours = map[lbr.StepState]colour{lbr.StepWatching: bold, lbr.StepPassed: green, lbr.StepUnjudged: yellow, lbr.StepFailed: red}

func rolloutRows(steps []lbr.RolloutStep) (rows [][]span) {
	for _, step := range steps {
		state := cmp.Or(stepColours[step.State], faint).of(string(step.State))
		if step.State == lbr.StepWatching {
			state.text += fmt.Sprintf(" %ds", max(time.Since(step.Began), 0)/time.Second)
		}
		row := []span{plain.of(fmt.Sprintf("%d%%", step.Percent)), state}
		for _, side := range []lbr.CallStats{step.New, step.Old} {
			row = append(row, callCells(side, !step.Began.IsZero())...)
		}
		rows = append(rows, row)
	}
	return rows
}

func callCells(stats lbr.CallStats, begun bool) []span {
	calls, failed, latency := faint.of(none), faint.of(none), faint.of(none)
	if begun {
		calls = plain.of(fmt.Sprint(stats.Calls))
	}
	if stats.Failures > 0 {
		failed = red.of(fmt.Sprintf("%d (%.1f%%)", stats.Failures, 100*float64(stats.Failures)/float64(stats.Calls)))
	} else if stats.Calls > 0 {
		failed = plain.of("0")
	}
	if stats.LatencyMS > 0 {
		latency = plain.of(fmt.Sprintf("%.1fms", stats.LatencyMS))
	}
	return []span{calls, failed, latency}
}

// rollout prints the steps of a request that has any.
func (s *screen) rollout(steps []lbr.RolloutStep) {
	if len(steps) > 0 {
		s.line()
		s.table(rolloutHeading, rolloutRows(steps))
	}
}
