package machine

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// ackCount counts the reports of the live agents in a batch's groups. It is computed again
// each time, so the batch waits for an agent that joins, and not for one that leaves.
type ackCount struct {
	agents, silent           []events.Presence
	refused, missingTemplate int
	// groupBelowMinimum is a required group that has too few live agents.
	groupBelowMinimum string
}

func (a ackCount) confirmed() bool {
	return len(a.silent) == 0 && a.refused == 0 && a.groupBelowMinimum == ""
}

func (m *Machine) countAcks(b *batch) ackCount {
	acks := ackCount{agents: m.fleet.agents(b.groups, events.Live)}
	acks.groupBelowMinimum, _, _ = m.fleet.firstBelowMinimum(m.fleet.needed(b.requiredGroups, b.onlyRemoves()))
	for _, agent := range acks.agents {
		switch answer, ok := b.answer(agent); {
		case ok && answer.Refusal == nil:
		case !ok || answer.Attempt < b.command.Attempt:
			acks.silent = append(acks.silent, agent)
		default:
			acks.refused++
			if answer.Refusal.MissingTemplate {
				acks.missingTemplate++
			}
		}
	}
	return acks
}

// answers lists each live agent's response, or that it gave none.
func (m *Machine) answers(b *batch, acks ackCount) []lbr.AgentResponse {
	// Agents usually refuse for the same reason, and the record must stay small.
	const fullReasons, fullBytes, briefBytes = 8, 2000, 100
	var responses []lbr.AgentResponse
	refusals := 0
	for _, agent := range acks.agents {
		answer, ok := b.answer(agent)
		response := lbr.AgentResponse{Agent: nameOf(agent), Attempt: answer.Attempt, StatusCode: http.StatusOK}
		switch {
		case !ok:
			response.Attempt, response.StatusCode = b.command.Attempt, 0
			response.Exception = fmt.Sprintf("no answer within %v", m.config.Timeout)
		case answer.Refusal != nil:
			response.StatusCode, response.Content = http.StatusInternalServerError, shorten(answer.Refusal.Reason, fullBytes)
			refusals++
			if refusals > fullReasons {
				response.Content = shorten(response.Content, briefBytes)
			}
		}
		responses = append(responses, response)
	}
	return responses
}

// batchWarnings lists what a batch's agents ignored, and the agents that were unreachable.
func (m *Machine) batchWarnings(b *batch, acks ackCount) []string {
	const most, longest = 20, 300
	var texts []string
	agentsByText := map[string][]string{}
	for _, agent := range acks.agents {
		answer, _ := b.answer(agent)
		for _, text := range answer.Warnings {
			if agentsByText[text] == nil {
				texts = append(texts, text)
			}
			agentsByText[text] = append(agentsByText[text], nameOf(agent))
		}
	}
	var warnings []string
	if b.applies() {
		for _, text := range texts[:min(len(texts), most)] {
			warnings = append(warnings, agentsNamed(agentsByText[text])+": "+shorten(text, longest))
		}
		// A removal and a restore are not refused over a feature, and an agent may have joined since the checks.
		if b.target != nil {
			needs := needsOf(&definition{b.target.Service, b.target.Routes}, b.target.Upstreams)
			if missing := m.fleet.lacking(needs...); len(missing) > 0 {
				warnings = append(warnings, "part of the service's definition is ignored: "+missing.String())
			}
			if missing := m.fleet.lackingWhenStarted(needs...); len(missing) > 0 {
				warnings = append(warnings, missing.remedy("these stopped agents")+" before you start them, or retire them: "+missing.String())
			}
		}
	}
	lost := slices.DeleteFunc(m.fleet.agents(b.groups, events.Lost), func(agent events.Presence) bool {
		answer, ok := b.answer(agent)
		return ok && answer.Refusal == nil
	})
	return slices.Concat(warnings, unconfirmedWarnings(lost), m.emptyGroupWarnings(b.requiredGroups))
}
