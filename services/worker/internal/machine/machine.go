// Package machine is the state machine of requests. It does no I/O and reads no clock: the
// caller gives it events, calls [Machine.Advance], and executes the effects that it returns.
//
// Each service has a queue of requests. The machine takes a batch from the head of a queue, sends the resulting
// state to the agents as one command, and ends the batch with one commit. Nothing in between is stored, but for the
// steps of a rollout. After a restart, every unfinished request is applied again, on the assumption that it may have reached the agents.
package machine

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

const (
	// resendEvery is how often an unanswered command is sent again, in case it or its answer was lost.
	resendEvery = 3 * time.Second
	// restartGrace is how long a removal waits for an agent, from when the last one of its groups left.
	restartGrace = 5 * time.Second
	// timerResolution lets queues share a wake-up, since each wake-up scans all active queues.
	timerResolution = 10 * time.Millisecond
)

// Config holds the machine's timeouts and limits.
type Config struct {
	// Timeout bounds each wait for agents: for one to exist, to apply, to revert.
	Timeout time.Duration
	// DrainTimeout bounds the wait for calls to removed upstreams.
	DrainTimeout time.Duration
	// AgentTimeout is how long an agent may be silent before it is lost. The machine only quotes it.
	AgentTimeout time.Duration
	// Attempts is how often agents may refuse a command before it has failed.
	Attempts int
	// Backoff is the delay after the first refusal. It doubles with each
	// one, and has no jitter, so that the machine stays deterministic.
	Backoff time.Duration
	// MaxPayload is the size of the largest value that the store takes.
	MaxPayload int
}

// Snapshot is what the store held when the worker became leader.
type Snapshot struct {
	Term     uint64
	Services map[string]record.Service
	Expiry   record.Expiry
	Agents   []events.Presence
	// Unfinished holds the requests that have no result, in order of acceptance.
	Unfinished []record.Request
	// Canceled holds the ids of requests that were asked to cancel.
	Canceled []string
	// Promoted holds the ids of requests that were asked to skip their rollout.
	Promoted []string
}

// Effects is work for the caller.
type Effects struct {
	// Statuses are phase changes to publish, before any of the Results.
	Statuses []ServiceResponse
	Commands []GroupCommand
	Probes   []GroupProbe
	// Commits are to be stored, each followed by [Machine.Committed].
	Commits []record.Commit
	// Results are to be stored, each followed by [Machine.Finished].
	Results []ServiceResponse
}

// ServiceResponse is a response to one of a service's requests.
type ServiceResponse struct {
	ServiceID string
	lbr.Response
}

// GroupCommand is a command for the agents of some groups.
type GroupCommand struct {
	Groups []string
	events.Command
}

// GroupProbe is a probe for the agents of some groups.
type GroupProbe struct {
	Groups []string
	events.Probe
}

// Machine is the state machine of all requests. It is not safe for concurrent use.
type Machine struct {
	config Config
	term   uint64
	step   uint64
	now    time.Time

	queues    map[string]*serviceQueue
	requests  map[string]*request // those with no result yet
	staged    map[uint64]*request // those of them that have begun a health check or a rollout, by sequence
	fleet     fleet
	diverged  map[events.AgentKey]events.Presence // the agents that serve another store's state
	minAgents map[string]int                      // of live agents, by group
	routes    routeTable
	index     addressIndex
	expiry    record.Expiry
	// mostQueues is the most that queues has held since it was made.
	mostQueues int

	active    map[string]*serviceQueue // queues with unfinished requests
	scheduled []*serviceQueue          // queues that the next Advance processes
	nextTimer time.Time                // no queue's timer is earlier
	effects   Effects
}

// New returns a machine that resumes from the snapshot.
func New(config Config, now time.Time, snapshot Snapshot) *Machine {
	m := &Machine{
		config:    config,
		now:       now,
		term:      snapshot.Term,
		expiry:    snapshot.Expiry,
		queues:    map[string]*serviceQueue{},
		requests:  map[string]*request{},
		staged:    map[uint64]*request{},
		active:    map[string]*serviceQueue{},
		fleet:     fleet{},
		diverged:  map[events.AgentKey]events.Presence{},
		minAgents: map[string]int{},
		routes:    routeTable{map[events.Route]*serviceQueue{}, map[events.Route][]*serviceQueue{}, map[*serviceQueue][]events.Route{}},
		index:     addressIndex{map[string][]*serviceQueue{}, map[string]fifo{}},
	}
	m.loadAgents(now, snapshot.Agents)
	// An id can be reused after retention has removed its request, so requests are identified by sequence.
	unfinished, decided := set[uint64]{}, map[uint64]decision{}
	for _, stored := range snapshot.Unfinished {
		unfinished.add(stored.Sequence)
	}
	for _, id := range slices.Sorted(maps.Keys(snapshot.Services)) {
		service := snapshot.Services[id]
		m.setCommitted(m.queueFor(id), service)
		for _, stored := range service.Verdicts {
			// A record keeps its last verdict, so nearly all are of requests that have finished.
			if !slices.ContainsFunc(stored.Outcomes, func(outcome record.Outcome) bool { return unfinished.has(outcome.Sequence) }) {
				continue
			}
			batchResult := newBatchResult(stored)
			for _, outcome := range stored.Outcomes {
				decided[outcome.Sequence] = newDecision(outcome, batchResult)
			}
		}
	}
	for _, stored := range snapshot.Unfinished {
		if decision, ok := decided[stored.Sequence]; ok {
			r := m.track(now, stored)
			m.decide(r, decision, events.Revision{Generation: r.ownQueue().generation}, now)
			continue
		}
		r := m.accept(now, stored)
		if r != nil {
			m.assumeSent(r)
		}
	}
	for _, id := range snapshot.Canceled {
		m.Cancel(now, id)
	}
	for _, id := range snapshot.Promoted {
		m.Promote(id)
	}
	return m
}

// assumeSent assumes that the previous worker sent the request to the agents.
func (m *Machine) assumeSent(r *request) {
	r.sent = true
	r.markDirty()
	for _, q := range r.queues {
		// That worker may also be about to commit. A record that is not erased at once makes it fail.
		q.announced = true
	}
	if r.Body.Action != lbr.Update || r.Body.OnlyRemoves() || r.namesHost() {
		return
	}
	q := r.ownQueue()
	if q.state != nil {
		m.routes.reserve(q, q.state.Routes)
	}
	if checked := m.define(r, newDraft(q.state).definition); checked.passed() {
		m.routes.reserve(q, checked.definition.routes)
	}
}

// Accept queues a request. Requests must come in order of acceptance.
func (m *Machine) Accept(now time.Time, stored record.Request) {
	r := m.accept(now, stored)
	if r != nil {
		m.setPhase(r, lbr.PhasePending, "")
	}
}

// accept returns nil for a request that ingest has already answered.
func (m *Machine) accept(now time.Time, stored record.Request) *request {
	if stored.Settled != nil {
		m.effects.Results = append(m.effects.Results, ServiceResponse{stored.ServiceID, *stored.Settled})
		return nil
	}
	r := m.track(now, stored)
	if r.Body.ReplaceServiceID != "" {
		r.queues = append(r.queues, m.queueFor(r.Body.ReplaceServiceID))
	}
	for _, q := range r.queues {
		q.pending = append(q.pending, r)
		m.schedule(q)
	}
	m.index.claim(r)
	return r
}

func (m *Machine) track(now time.Time, stored record.Request) *request {
	r := &request{Request: stored, arrived: now, queues: []*serviceQueue{m.queueFor(stored.ServiceID)}}
	r.timeline.add(cmp.Or(stored.Accepted, now), lbr.PhasePending, "")
	m.requests[r.ID] = r
	return r
}

// Cancel withdraws a request, unless its outcome is being committed or has been.
func (m *Machine) Cancel(now time.Time, requestID string) {
	m.now = now
	r := m.requests[requestID]
	if r == nil || r.decided || r.canceled {
		return
	}
	r.canceled = true
	m.setPhase(r, lbr.PhaseSendCancel, "")
	m.withdraw(r)
	if b := r.ownQueue().batch; b != nil && (b.stepOf == r || slices.Contains(b.members, r)) {
		m.abandon(b)
	}
}

// OnPresence records an agent's presence.
func (m *Machine) OnPresence(now time.Time, presence events.Presence) {
	joined, changed := m.fleet.update(presence)
	if !changed {
		return
	}
	m.trackDivergence(presence)
	m.fleet.checkMinimum(now, presence.Agent.Group, m.minAgents[presence.Agent.Group])
	for _, id := range slices.Sorted(maps.Keys(m.active)) {
		if joined {
			m.active[id].dropReport(presence.Agent)
		}
		m.schedule(m.active[id])
	}
}

func (m *Machine) trackDivergence(presence events.Presence) {
	delete(m.diverged, presence.Agent)
	if presence.Diverged != "" && presence.Liveness == events.Lost {
		m.diverged[presence.Agent] = presence
	}
}

// loadAgents is [Machine.OnPresence] for a whole fleet. It sorts once, and not for each agent.
func (m *Machine) loadAgents(now time.Time, presences []events.Presence) {
	newest := map[events.AgentKey]events.Presence{}
	for _, presence := range presences {
		if before, seen := newest[presence.Agent]; !seen || before.Sequence < presence.Sequence {
			newest[presence.Agent] = presence
		}
	}
	for _, presence := range slices.SortedFunc(maps.Values(newest), compareAgents) {
		g := m.fleet.join(presence.Agent.Group)
		g.agents = append(g.agents, presence)
		m.trackDivergence(presence)
	}
	for name := range m.fleet {
		m.fleet.checkMinimum(now, name, 0)
	}
}

// SetMinAgents sets how many live agents a group needs before a request may take effect there.
func (m *Machine) SetMinAgents(now time.Time, group string, minimum int) {
	m.minAgents[group] = minimum
	m.fleet.checkMinimum(now, group, minimum)
	for _, id := range slices.Sorted(maps.Keys(m.active)) {
		m.schedule(m.active[id])
	}
}

// OnReport records an agent's report.
func (m *Machine) OnReport(report events.Report) {
	if q := m.active[report.ServiceID]; q != nil {
		q.recordReport(report)
		m.schedule(q)
	}
}

// Finished tells the machine that a request's result has been stored.
func (m *Machine) Finished(requestID string) {
	r := m.requests[requestID]
	if r == nil {
		return
	}
	delete(m.requests, requestID)
	delete(m.staged, r.Sequence)
	q := r.ownQueue()
	q.decided = remove(q.decided, r)
	m.schedule(q)
}

// Advance moves every request as far as it can go, and returns the
// resulting work. Events given between two calls are merged where possible.
func (m *Machine) Advance(now time.Time) Effects {
	m.now = now
	if !m.nextTimer.IsZero() && m.reached(m.nextTimer) {
		m.fireTimers()
	}
	for len(m.scheduled) > 0 {
		q := m.scheduled[0]
		m.scheduled, q.scheduled = m.scheduled[1:], false
		m.advance(q)
	}
	effects := m.effects
	m.effects = Effects{}
	return effects
}

// NextTimer is when Advance must be called even without an event. Zero means never.
func (m *Machine) NextTimer() time.Time { return m.nextTimer }

func (m *Machine) advance(q *serviceQueue) {
	q.timer = time.Time{}
	m.emitResults(q)
	if q.free() && q.dirtyGroups == nil {
		q.formerGroups = m.formerGroups(q.formerGroups, q.state, q.reports, q.committedSince)
	}
	switch {
	case q.committing != nil:
	case q.batch == nil:
		m.startBatch(q)
	case q.batch.ownQueue() == q:
		m.stepBatch(q.batch)
	}
	m.pollDrains(q)
	if q.idle() {
		q.reports, q.resendAt = nil, time.Time{}
		delete(m.active, q.id)
		if !q.announced {
			m.dropQueue(q.id)
		}
	}
}

func (m *Machine) queueFor(serviceID string) *serviceQueue {
	if m.queues[serviceID] == nil {
		m.queues[serviceID] = &serviceQueue{id: serviceID, generation: m.expiry.Below}
	}
	return m.queues[serviceID]
}

// schedule makes the next Advance process the queue.
func (m *Machine) schedule(q *serviceQueue) {
	if m.queues[q.id] != q {
		// It has been dropped while it was still listed as a waiter.
		return
	}
	m.active[q.id] = q
	if !q.scheduled {
		q.scheduled = true
		m.scheduled = append(m.scheduled, q)
	}
}

func (m *Machine) reached(at time.Time) bool { return !m.now.Before(at) }

// setTimer schedules the queue at a time, unless that time has been reached.
func (m *Machine) setTimer(q *serviceQueue, at time.Time) {
	if !m.reached(at) {
		q.timer = earliest(q.timer, at)
		past := time.Duration(at.UnixNano()) % timerResolution
		m.nextTimer = earliest(m.nextTimer, at.Add((timerResolution-past)%timerResolution))
	}
}

func (m *Machine) fireTimers() {
	m.nextTimer = time.Time{}
	var expired []string
	for id, q := range m.active {
		if q.timer.After(m.now) {
			m.setTimer(q, q.timer)
		} else if !q.timer.IsZero() {
			expired = append(expired, id)
		}
	}
	slices.Sort(expired)
	for _, id := range expired {
		m.schedule(m.active[id])
	}
}

// earliest treats the zero time as never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || b.Before(a) {
		return b
	}
	return a
}
