package machine

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	// explainEvery is how long a batch may take before its requests say why, and how often a reason is renewed.
	// Most requests end sooner, and so cost no further status events.
	explainEvery = time.Second
	// mostExplained bounds the queued requests of one service that say which request they wait for.
	mostExplained = 1000
	// mostListed bounds the lists of a wait, because every status event carries them.
	mostListed = 20
)

type waitKind int

const (
	notWaiting waitKind = iota
	forGroup
	forRoute
	forRequest
	forAnswers
	forCalls
	forHealth
	// forStep is the wait for a step of a rollout to be sent, and forRollout the time for which it is watched.
	forStep
	forRollout
)

// wait is why a request cannot go on. Its zero value means that it can.
type wait struct {
	lbr.Wait
	kind   waitKind
	reason string
}

// note is the reason with its deadline.
func (w wait) note() string {
	if w.Deadline.IsZero() {
		return w.reason
	}
	return w.reason + ". The deadline is " + w.Deadline.UTC().Format("15:04:05") + " UTC"
}

// setWait publishes why a request waits, after any opening words. Only a new kind of wait adds to the timeline.
func (m *Machine) setWait(r *request, phase lbr.Phase, opening string, w wait) {
	message := w.note() + ". " + w.Advice
	if opening != "" {
		message = strings.TrimSuffix(opening, ".") + ". " + message
	}
	if phase == r.phase && message == r.message {
		return
	}
	// A rollout's step is added when it ends, with its figures.
	if (phase != r.phase || w.kind != r.wait.kind) && w.kind != forRollout {
		r.timeline.add(m.now, phase, w.note())
	}
	w.Deadline = w.Deadline.UTC()
	r.phase, r.message, r.wait = phase, message, w
	response := respond(r, phase, message, nil)
	response.Waiting = &w.Wait
	m.effects.Statuses = append(m.effects.Statuses, ServiceResponse{r.ServiceID, response})
}

func (m *Machine) groupWait(group string, deadline time.Time, removal bool) wait {
	w := wait{kind: forGroup, reason: "Waiting for a live agent in group " + group, Wait: lbr.Wait{Group: group, Deadline: deadline}}
	switch live := len(m.fleet.agents([]string{group}, events.Live)); {
	case live > 0:
		w.reason += fmt.Sprintf(", which has %d and needs %d", live, m.minAgents[group])
		w.Advice = "It then fails. Start more agents, or lower the group's target count."
	case removal:
		w.Advice = "It then goes on without one."
	case m.fleet.retired(group):
		w.Advice = "It then fails. The group is retired, so start an agent in it, or move the service to another group."
	default:
		w.Advice = "It then fails. Start an agent or, if the group is gone for good, use `ballast retire`."
	}
	return w
}

func routeWait(owner *serviceQueue) wait {
	w := wait{kind: forRoute, reason: fmt.Sprintf("Waiting for a request of service %s, which has one of the routes", owner.id)}
	w.Advice = "`ballast status` lists that service's unfinished requests."
	if len(owner.pending) > 0 {
		w.Request = owner.pending[0].ID
		w.Advice = "`ballast status " + shell.Quote(w.Request) + "` says what that one waits for."
	}
	return w
}

// explainBatch says what the requests of a slow batch wait for, and those behind it.
func (m *Machine) explainBatch(b *batch, acks ackCount) {
	if m.reached(b.explainAt) {
		b.explainAt = m.now.Add(explainEvery)
		requests, w := b.requests(), m.batchWait(b, acks)
		if w.kind != notWaiting && len(requests) > 0 {
			for _, r := range requests {
				m.setWait(r, r.phase, r.opening(), w)
			}
			m.explainQueue(b.ownQueue(), requests)
		}
	}
	m.setTimer(b.ownQueue(), b.explainAt)
}

func (m *Machine) batchWait(b *batch, acks ackCount) wait {
	switch {
	case len(acks.silent) > 0:
		names := textsOf(acks.silent, nameOf)
		return wait{kind: forAnswers, reason: "Waiting for " + agentsNamed(names) + " to answer", Wait: lbr.Wait{
			Agents: names[:min(len(names), mostListed)], Deadline: b.deadline,
			Advice: fmt.Sprintf("`ballast agents` shows when each was last heard. The request goes on without one that is silent for %v; "+
				"if one is heard and does not answer, see its log.", m.config.AgentTimeout),
		}}
	case acks.groupBelowMinimum != "":
		return m.groupWait(acks.groupBelowMinimum, b.deadline, false)
	default:
		return wait{}
	}
}

// opening is how the message of a request in a batch begins.
func (r *request) opening() string {
	switch {
	case r.canceled:
		return "Canceling"
	case r.failure != nil:
		return reverting(r.failure)
	case r.stepIsDue():
		return "Starting rollout " + r.rollout.stepName()
	default:
		return r.Queued()
	}
}

// explainQueue tells a queue's other pending requests that they wait for these, of which there is at least one.
func (m *Machine) explainQueue(q *serviceQueue, ahead []*request) {
	first, isAhead := ahead[0], setOf(ahead...)
	for _, r := range q.pending[:min(len(q.pending), len(ahead)+mostExplained)] {
		if !isAhead.has(r) && r.Sequence > first.Sequence && !r.withdrawn() && r.wait.kind != forGroup && r.wait.Request != first.ID {
			m.setWait(r, cmp.Or(r.phase, lbr.PhasePending), r.Queued(), wait{
				kind: forRequest, reason: "Waiting for request " + first.ID + ", which is ahead of it",
				Wait: lbr.Wait{Request: first.ID, Advice: "`ballast status " + shell.Quote(first.ID) + "` says what that one waits for, and until when."},
			})
		}
	}
}

// drainWait lists the calls that keep a decided request from its result.
func (m *Machine) drainWait(r *request, undrained []events.Presence) wait {
	w := wait{kind: forCalls, Wait: lbr.Wait{
		Deadline: r.drain.deadline, Decided: true,
		Advice: "It is too late to cancel. Keep the upstreams running until their calls end; at the deadline the request ends with a warning.",
	}}
	var texts []string
	for _, agent := range undrained {
		name, last := nameOf(agent), r.ownQueue().reports[agent.Agent]
		w.Agents = append(w.Agents, name)
		if last.confirmed.Compare(r.drain.since) < 0 {
			texts = append(texts, "agent "+name+" "+silentBecause(agent, last))
			continue
		}
		for _, address := range r.drain.awaited(last) {
			calls := lbr.OpenCalls{Agent: name, Upstream: address, Count: last.OpenCalls[address]}
			w.Calls, texts = append(w.Calls, calls), append(texts, describeCalls(calls))
		}
	}
	w.Agents, w.Calls = w.Agents[:min(len(w.Agents), mostListed)], w.Calls[:min(len(w.Calls), mostListed)]
	w.reason = "Waiting for calls to removed upstreams to finish: " + joinSome(texts)
	return w
}

func silentBecause(agent events.Presence, last lastReport) string {
	switch {
	case agent.Liveness == events.Leaving:
		return "is finishing its calls before it stops"
	case last.Refusal != nil:
		return "has refused the change"
	default:
		return "has not reported yet"
	}
}

func describeCalls(calls lbr.OpenCalls) string {
	switch calls.Count {
	case 0:
		return fmt.Sprintf("agent %s may have calls open to %s", calls.Agent, calls.Upstream)
	case 1:
		return fmt.Sprintf("agent %s has 1 call open to %s", calls.Agent, calls.Upstream)
	default:
		return fmt.Sprintf("agent %s has %d calls open to %s", calls.Agent, calls.Count, calls.Upstream)
	}
}
