package machine

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// The messages keep Baragon's opening words, which schedulers and scripts match on.

// result is the final response to a decided request.
func result(r *request, warnings []string) lbr.Response {
	outcome, batchResult := r.decision.Outcome, r.decision.batchResult
	var answers lbr.AgentResponses
	var message string
	switch outcome.Phase {
	case lbr.PhaseCompleted:
		answers.Apply, message = batchResult.Answers, succeeded(r.Body)
	case lbr.PhaseCanceled:
		message = "Canceled before any load balancer was changed."
		if outcome.Sent {
			answers.Cancel, message = batchResult.Answers, "Canceled, CANCEL OK."
		}
	case lbr.PhaseCancelFailed:
		answers.Cancel, message = batchResult.Answers, fmt.Sprintf("Canceled, CANCEL failed {%s}", summary(batchResult.Answers))
	default:
		answers, message = describeFailure(outcome, batchResult)
	}
	if outcome.Sent {
		warnings = slices.Concat(outcome.Warnings, batchResult.Warnings, warnings)
	}
	response := respond(r, outcome.Phase, message, warnings)
	response.AgentResponses = answers
	return response
}

func describeFailure(outcome record.Outcome, batchResult *batchResult) (lbr.AgentResponses, string) {
	if !outcome.Sent {
		return lbr.AgentResponses{}, outcome.Reason
	}
	answers := lbr.AgentResponses{Apply: batchResult.FailedApply, Revert: batchResult.Answers}
	cause := cmp.Or(outcome.Reason, fmt.Sprintf("Apply failed {%s}", summary(batchResult.FailedApply)))
	switch {
	case outcome.Phase == lbr.PhaseRevertFailed:
		return answers, fmt.Sprintf("%s, REVERT failed {%s}", cause, summary(batchResult.Answers))
	case outcome.Phase == lbr.PhaseInvalid:
		answers.Revert = nil
		return answers, cause
	case outcome.Reason != "":
		return answers, cause
	default:
		return answers, cause + ", REVERT OK."
	}
}

func respond(r *request, phase lbr.Phase, message string, extraWarnings []string) lbr.Response {
	var warnings []string
	for _, warning := range slices.Concat(extraWarnings, r.Warnings) {
		if !slices.Contains(warnings, warning) {
			warnings = append(warnings, warning)
		}
	}
	response := record.Respond(r.ID, phase, message, warnings)
	response.Timeline, response.Sender = slices.Clip(r.timeline), r.Sender
	if r.rollout != nil {
		response.Rollout = slices.Clone(r.rollout.steps)
	}
	return response
}

func succeeded(body *lbr.Request) string {
	opening := string(body.Action) + " request succeeded! "
	switch {
	case body.DrainHost != "":
		return opening + "Drained host: " + body.DrainHost
	case body.UndrainHost != "":
		return opening + "Undrained host: " + body.UndrainHost
	default:
		return opening + "Added upstreams: " + list(addressesOf(added(body))) + ", Removed upstreams: " + list(addressesOf(body.RemoveUpstreams))
	}
}

func reverting(cause *failure) string {
	return cmp.Or(cause.reason, fmt.Sprintf("Apply failed (%s)", summary(cause.answers))) + ", reverting..."
}

func summary(answers []lbr.AgentResponse) string {
	var failures, successes []string
	for _, answer := range answers {
		if text := cmp.Or(answer.Content, answer.Exception); text != "" {
			failures = append(failures, fmt.Sprintf("(%d) - agent %s: %s", answer.StatusCode, answer.Agent, text))
		} else {
			successes = append(successes, answer.Agent+" - SUCCESS")
		}
	}
	return cmp.Or(strings.Join(append(failures, successes...), ", "), "No agent responses")
}

func noAgents(group string) string {
	return "Invalid request due to not enough agents present for group: " + group
}

func (m *Machine) unknownGroups(unknown []string) string {
	return fmt.Sprintf("Invalid request due to non-existent load balancer groups: %s. A group exists once an agent has joined it; these do: %s",
		list(unknown), list(slices.DeleteFunc(slices.Sorted(maps.Keys(m.fleet)), m.fleet.retired)))
}

func pathConflicts(conflicts []conflict) string {
	texts := textsOf(conflicts, func(c conflict) string {
		return fmt.Sprintf("%s on group %s (%s%s)", c.owner.id, c.route.Group, c.route.Domain, c.route.Path)
	})
	return "Invalid request due to base path conflicts: [ " + joinSome(texts) + " ]"
}

func textsOf[T any](items []T, text func(T) string) (texts []string) {
	for _, item := range items {
		texts = append(texts, text(item))
	}
	return texts
}

func agentsNamed(names []string) string {
	if len(names) == 1 {
		return "agent " + names[0]
	}
	return "agents " + joinSome(names)
}

func list(items []string) string { return "[" + joinSome(items) + "]" }

func joinSome(items []string) string {
	const most = 20
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}

func shorten(text string, bytes int) string {
	if len(text) <= bytes {
		return text
	}
	return strings.ToValidUTF8(text[:bytes], "") + "..."
}
