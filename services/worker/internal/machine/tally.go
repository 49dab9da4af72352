package machine

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// tally counts what the live agents of a run's groups have said. It is taken
// afresh each time, so an agent that joins is waited for and one that leaves is not.
type tally struct {
	agents                           []events.Presence
	silent, refused, missingTemplate int
	// shortGroup is a group that the run needs, and that has too few live agents.
	shortGroup string
}

func (t tally) confirmed() bool {
	return t.silent == 0 && t.refused == 0 && t.shortGroup == ""
}

func (m *Machine) tally(run *run) tally {
	t := tally{agents: m.fleet.agents(run.groups, events.Live)}
	t.shortGroup, _, _ = m.fleet.firstShort(run.needs)
	for _, agent := range t.agents {
		switch answer, ok := run.answer(agent); {
		case ok && answer.Refusal == nil:
		case !ok || answer.Attempt < run.command.Attempt:
			t.silent++
		default:
			t.refused++
			if answer.Refusal.MissingTemplate {
				t.missingTemplate++
			}
		}
	}
	return t
}

// answers lists what each live agent said, or that it said nothing.
func (m *Machine) answers(run *run, t tally) []lbr.AgentResponse {
	// A whole fleet tends to refuse in the same words, and the record must stay small.
	const fullReasons, fullBytes, briefBytes = 8, 2000, 100
	var responses []lbr.AgentResponse
	refusals := 0
	for _, agent := range t.agents {
		answer, ok := run.answer(agent)
		response := lbr.AgentResponse{Agent: nameOf(agent), Attempt: answer.Attempt, StatusCode: http.StatusOK}
		switch {
		case !ok:
			response.Attempt, response.StatusCode = run.command.Attempt, 0
			response.Exception = fmt.Sprintf("no answer within %v", m.config.Timeout)
		case answer.Refusal != nil:
			response.StatusCode, response.Content = http.StatusInternalServerError, shorten(answer.Refusal.Reason, fullBytes)
			if refusals++; refusals > fullReasons {
				response.Content = shorten(response.Content, briefBytes)
			}
		}
		responses = append(responses, response)
	}
	return responses
}

// caveats lists what a run's agents ignored, and which of them could not be asked.
func (m *Machine) caveats(run *run, t tally) []string {
	const most, longest = 20, 300
	var texts []string
	sayers := map[string][]string{}
	for _, agent := range t.agents {
		answer, _ := run.answer(agent)
		for _, text := range answer.Warnings {
			if sayers[text] == nil {
				texts = append(texts, text)
			}
			sayers[text] = append(sayers[text], nameOf(agent))
		}
	}
	var caveats []string
	if run.applies() {
		for _, text := range texts[:min(len(texts), most)] {
			caveats = append(caveats, agentsNamed(sayers[text])+": "+shorten(text, longest))
		}
	}
	lost := slices.DeleteFunc(m.fleet.agents(run.groups, events.Lost), func(agent events.Presence) bool {
		answer, ok := run.answer(agent)
		return ok && answer.Refusal == nil
	})
	for _, agent := range lost {
		caveats = append(caveats, unconfirmed(agent))
	}
	return caveats
}
