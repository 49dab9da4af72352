package machine_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/healthcheck"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

// story is an observer that prints what happens, a line for each event.
type story struct {
	t       *testing.T
	world   *world
	trace   bool
	reports map[*agent][]events.Report
	// statuses holds each request's last status.
	statuses map[string]lbr.Response

	lines []string
	// began is when the step began, and stamped the last time that was printed.
	began, stamped time.Time
}

func (s *story) printf(format string, args ...any) {
	if now := s.world.now; now.After(s.stamped) {
		s.stamped = now
		s.lines = append(s.lines, fmt.Sprintf("(after %v)", now.Sub(s.began)))
	}
	s.lines = append(s.lines, fmt.Sprintf(format, args...))
}

func (s *story) decided(effects machine.Effects) {
	for _, status := range effects.Statuses {
		s.statuses[status.RequestID] = status.Response
		if status.Waiting != nil {
			// The advice is long, so only "why" prints it.
			status.Message = strings.TrimSuffix(status.Message, ". "+status.Waiting.Advice)
		}
		switch {
		case s.trace && strings.HasPrefix(status.Message, "Queued") && status.Phase != lbr.PhasePending && status.Waiting == nil:
			s.printf("%s %s (%s)", status.RequestID, status.State, status.Phase)
		case s.trace:
			s.printf("%s %s (%s): %s", status.RequestID, status.State, status.Phase, status.Message)
		case strings.HasPrefix(status.Message, "Waiting"):
			s.printf("%s %s: %s", status.RequestID, status.State, status.Message)
		}
	}
	for _, dispatch := range effects.Commands {
		s.printf("send to %s: %s", strings.Join(dispatch.Groups, ","), describeCommand(dispatch.Command))
	}
	for _, dispatch := range effects.Probes {
		if groups := strings.Join(dispatch.Groups, ","); len(dispatch.Upstreams) > 0 {
			s.printf("probe from %s: %s on %v", groups, describeCheck(dispatch.Protocol, dispatch.Check), addressesOf(dispatch.Upstreams))
		} else {
			s.printf("end the probe from %s", groups)
		}
	}
	for _, result := range effects.Results {
		s.statuses[result.RequestID] = result.Response
		switch {
		case s.trace:
			s.printf("%s %s (%s): %s", result.RequestID, result.State, result.Phase, result.Message)
			s.printAnswers("APPLY", result.AgentResponses.Apply)
			s.printAnswers("REVERT", result.AgentResponses.Revert)
			s.printAnswers("CANCEL", result.AgentResponses.Cancel)
		case result.State == lbr.Success && len(result.Warnings) == 0:
			s.printf("%s SUCCESS", result.RequestID)
		default:
			s.printf("%s %s: %s", result.RequestID, result.State, result.Message)
		}
	}
}

func (s *story) printAnswers(kind string, answers []lbr.AgentResponse) {
	for _, answer := range answers {
		s.printf("  %s %s: status %d, attempt %d", kind, answer.Agent, answer.StatusCode, answer.Attempt)
	}
}

func (s *story) printTimeline(steps []lbr.Step) {
	for _, step := range steps {
		s.printf("%s", strings.TrimSpace(fmt.Sprint(step.At.Sub(steps[0].At), " ", step.Phase, " ", step.Note)))
	}
}

func (s *story) printSteps(steps []lbr.RolloutStep) {
	for _, step := range steps {
		s.printf("%d%% %s: new %+v, old %+v", step.Percent, step.State, step.New, step.Old)
	}
}

func (s *story) printPlan(preview plan.Plan) {
	s.printf("%s", strings.TrimSpace(fmt.Sprint(preview.Outcome, " ", preview.Reason)))
	for _, change := range preview.Changes {
		line := fmt.Sprint("  ", change.Kind, " ", change.ServiceID)
		for _, upstream := range change.AddedUpstreams {
			line += " +" + upstream.Address
		}
		for _, upstream := range change.RemovedUpstreams {
			line += " -" + upstream.Address
		}
		s.printf("%s", line)
	}
	for _, conflict := range preview.Conflicts {
		s.printf("  %s is owned by %s", routeName(conflict.Route), conflict.Owner)
	}
	for _, overlap := range preview.Overlaps {
		s.printf("  %s goes from %s to %s", routeName(overlap.Calls), overlap.From, overlap.To)
	}
	if gate := preview.Gate; gate != nil {
		s.printf("  %v must pass %s", gate.Upstreams, describeCheck(gate.Protocol, gate.Check))
	}
	if rollout := preview.Rollout; rollout != nil {
		s.printf("  in steps %v of %v", rollout.Steps, rollout.StepTime)
	}
	for _, warning := range preview.Warnings {
		s.printf("  warning: %s", warning)
	}
}

func (s *story) reported(a *agent, report events.Report) {
	s.reports[a] = append(s.reports[a], report)
	answer := "ok"
	if report.Refusal != nil {
		answer = "refuses"
	}
	if len(report.Draining) > 0 {
		answer += fmt.Sprintf(", draining %v", report.Draining)
	}
	s.printf("  %s %s", a, answer)
}

func (s *story) stored(commit record.Commit) {
	line := "commit"
	for _, service := range commit.Services {
		line += " " + service.ID
		if stored := service.Rollout; stored != nil {
			line += fmt.Sprintf(" in step %d of %s", stored.Step+1, stored.RequestID)
		}
	}
	for _, lock := range commit.Lock {
		line += ", lock " + routeName(lock.Route)
	}
	for _, route := range commit.Unlock {
		line += ", unlock " + routeName(route)
	}
	s.printf("%s", line)
}

func describeCheck(protocol lbr.Protocol, check lbr.HealthCheck) string {
	return strings.Replace(healthcheck.Name(protocol, check), "/", check.Host+"/", 1)
}

func describeCommand(command events.Command) string {
	text := describe(command.ServiceID, command.State)
	if other := command.Replaced; other != nil {
		text += " and " + describe(other.ServiceID, other.State)
	}
	if command.Attempt > 0 {
		text += fmt.Sprintf(", attempt %d", command.Attempt)
	}
	if command.SkipCheck {
		text += ", no check"
	}
	if command.SkipReload {
		text += ", no reload"
	}
	if command.ForceReload {
		text += ", reload"
	}
	return text
}

func describe(serviceID string, state *events.Desired) string {
	if state == nil {
		return "no " + serviceID
	}
	words := []string{serviceID}
	for _, route := range state.Routes {
		words = append(words, routeName(route))
	}
	for option := range state.Service.Options {
		words = append(words, "option="+option)
	}
	if name := state.Service.TemplateName; name != "" {
		words = append(words, "template="+name)
	}
	var upstreams []string
	for _, upstream := range state.Upstreams {
		text := strings.TrimSuffix(upstream.Address+"@"+upstream.Group, "@"+lbr.DefaultUpstreamGroup)
		if upstream.Weight.Int() != lbr.DefaultWeight {
			text += "~" + upstream.Weight.String()
		}
		if upstream.Drained {
			text += "(drained)"
		}
		upstreams = append(upstreams, text)
	}
	return fmt.Sprintf("%s %v", strings.Join(words, " "), upstreams)
}

func routeName(route events.Route) string { return route.Group + ":" + route.Domain + route.Path }
