// Package machine decides what becomes of requests. It does no I/O and reads no
// clock: the caller feeds it events, calls [Machine.Advance], and carries out
// the effects that come back.
//
// Each service has a lane, a queue of its requests. A lane takes a run of
// requests from its head, sends the state that they add up to as one command,
// and ends the run with one commit. Nothing else is stored on the way. After a
// restart every unfinished request is simply run again, on the assumption that
// it may have reached the agents.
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
	// resendEvery repeats an unanswered command, in case it or its answer was lost.
	resendEvery = 3 * time.Second
	// alarmGrain lets lanes share a wake-up, since each one scans all busy lanes.
	alarmGrain = 10 * time.Millisecond
)

// Config sets the machine's patience.
type Config struct {
	// Timeout bounds each wait for agents: for one to exist, to apply, to revert.
	Timeout time.Duration
	// DrainTimeout bounds the wait for calls to removed upstreams.
	DrainTimeout time.Duration
	// Attempts is how often agents may refuse a command before it has failed.
	Attempts int
	// Backoff is the pause after the first refusal. It doubles with each one.
	Backoff time.Duration
	// MaxPayload is the size of the largest value that the store takes.
	MaxPayload int
}

// Snapshot is what the store held when the worker took the lead.
type Snapshot struct {
	Term     uint64
	Services map[string]record.Service
	Agents   []events.Presence
	// Unfinished holds the requests that have no result, in order of acceptance.
	Unfinished []record.Request
	// Canceled holds the ids of requests that were asked to cancel.
	Canceled []string
}

// Effects is work for the caller.
type Effects struct {
	// Statuses are state changes to announce, before any of the Results.
	Statuses []Notice
	Commands []Dispatch
	// Commits are to be stored, each followed by [Machine.Committed].
	Commits []record.Commit
	// Results are to be stored, each followed by [Machine.Finished].
	Results []Notice
}

// Notice is a response to one of a service's requests.
type Notice struct {
	ServiceID string
	lbr.Response
}

// Dispatch is a command for the agents of some groups.
type Dispatch struct {
	Groups []string
	events.Command
}

// Machine is the state machine of all requests. It is not safe for concurrent use.
type Machine struct {
	config Config
	term   uint64
	step   uint64
	now    time.Time

	lanes    map[string]*lane
	requests map[string]*request // those with no result yet
	fleet    fleet
	minimums map[string]int // of live agents, by group
	routes   routeTable
	index    addressIndex

	busy    map[string]*lane // lanes with unfinished requests
	due     []*lane          // lanes that something has happened to
	alarm   time.Time        // no lane wakes earlier
	effects Effects
}

// New returns a machine that carries on from the snapshot.
func New(config Config, now time.Time, snapshot Snapshot) *Machine {
	m := &Machine{
		config:   config,
		now:      now,
		term:     snapshot.Term,
		lanes:    map[string]*lane{},
		requests: map[string]*request{},
		busy:     map[string]*lane{},
		fleet:    fleet{},
		minimums: map[string]int{},
		routes:   newRouteTable(),
		index:    newAddressIndex(),
	}
	for _, presence := range snapshot.Agents {
		m.See(now, presence)
	}
	// An id is free again once retention has removed its request, so the sequence tells requests apart.
	decided := map[uint64]decision{}
	for _, id := range slices.Sorted(maps.Keys(snapshot.Services)) {
		service := snapshot.Services[id]
		m.store(m.lane(id), service)
		for _, stored := range service.Verdicts {
			verdict := newVerdict(stored)
			for _, outcome := range stored.Outcomes {
				decided[outcome.Sequence] = newDecision(outcome, verdict)
			}
		}
	}
	for _, stored := range snapshot.Unfinished {
		if decision, ok := decided[stored.Sequence]; ok {
			r := m.track(now, stored)
			m.decide(r, decision, events.Revision{Generation: r.home().generation}, now)
		} else if r := m.accept(now, stored); r != nil {
			m.assumeSent(r)
		}
	}
	for _, id := range snapshot.Canceled {
		m.Cancel(now, id)
	}
	return m
}

// assumeSent allows for all that the last worker may have told agents about a request.
func (m *Machine) assumeSent(r *request) {
	r.sent = true
	r.expose()
	if r.Body.Action != lbr.Update || r.Body.OnlyRemoves() {
		return
	}
	l := r.home()
	if l.state != nil {
		m.routes.reserve(l, l.state.Routes)
	}
	if ruling := m.define(r); ruling.passed() {
		m.routes.reserve(l, ruling.definition.routes)
	}
}

// Accept queues a request. Requests must come in order of acceptance.
func (m *Machine) Accept(now time.Time, stored record.Request) {
	if r := m.accept(now, stored); r != nil {
		m.announce(r, lbr.PhasePending, stored.Queued())
	}
}

// accept returns nil for a request that needs no deciding.
func (m *Machine) accept(now time.Time, stored record.Request) *request {
	if stored.Settled != nil {
		m.effects.Results = append(m.effects.Results, Notice{stored.ServiceID, *stored.Settled})
		return nil
	}
	r := m.track(now, stored)
	if r.Body.ReplaceServiceID != "" {
		r.lanes = append(r.lanes, m.lane(r.Body.ReplaceServiceID))
	}
	for _, l := range r.lanes {
		l.queue = append(l.queue, r)
		m.touch(l)
	}
	m.index.claim(r)
	return r
}

func (m *Machine) track(now time.Time, stored record.Request) *request {
	r := &request{Request: stored, arrived: now, lanes: []*lane{m.lane(stored.ServiceID)}}
	r.timeline.add(cmp.Or(stored.Accepted, now), lbr.PhasePending, "")
	m.requests[r.ID] = r
	return r
}

// Cancel withdraws a request, unless its outcome is being stored or has been.
func (m *Machine) Cancel(now time.Time, requestID string) {
	m.now = now
	r := m.requests[requestID]
	if r == nil || r.decided || r.canceled {
		return
	}
	r.canceled = true
	m.announce(r, lbr.PhaseSendCancel, canceling)
	m.withdraw(r)
	if run := r.home().run; run != nil && slices.Contains(run.members, r) {
		m.abandon(run)
	}
}

// See takes note of an agent's presence.
func (m *Machine) See(now time.Time, presence events.Presence) {
	joined, changed := m.fleet.update(presence)
	if !changed {
		return
	}
	m.fleet.count(now, presence.Agent.Group, m.minimums[presence.Agent.Group])
	for _, id := range slices.Sorted(maps.Keys(m.busy)) {
		l := m.busy[id]
		if joined {
			l.forget(presence.Agent)
		}
		m.touch(l)
	}
}

// Demand sets how many live agents a group needs before a request may take effect there.
func (m *Machine) Demand(now time.Time, group string, minimum int) {
	m.minimums[group] = minimum
	m.fleet.count(now, group, minimum)
	for _, id := range slices.Sorted(maps.Keys(m.busy)) {
		m.touch(m.busy[id])
	}
}

// Hear takes note of an agent's report.
func (m *Machine) Hear(report events.Report) {
	if l := m.busy[report.ServiceID]; l != nil {
		l.hear(report)
		m.touch(l)
	}
}

// Finished says that a request's result has been stored.
func (m *Machine) Finished(requestID string) {
	r := m.requests[requestID]
	if r == nil {
		return
	}
	delete(m.requests, requestID)
	l := r.home()
	l.decided = remove(l.decided, r)
	m.touch(l)
}

// Advance moves every request as far as it can go, and returns the work that
// follows. Events that are fed between two calls are merged where they can be.
func (m *Machine) Advance(now time.Time) Effects {
	m.now = now
	if !m.alarm.IsZero() && !now.Before(m.alarm) {
		m.ring()
	}
	for len(m.due) > 0 {
		l := m.due[0]
		m.due, l.due = m.due[1:], false
		m.advance(l)
	}
	effects := m.effects
	m.effects = Effects{}
	return effects
}

// Alarm is when Advance must be called even if nothing happens. Zero means never.
func (m *Machine) Alarm() time.Time { return m.alarm }

func (m *Machine) advance(l *lane) {
	l.wake = time.Time{}
	m.release(l)
	switch {
	case l.storing != nil:
	case l.run == nil:
		m.start(l)
	case l.run.home() == l:
		m.steer(l.run)
	}
	m.askAboutDrains(l)
	if l.idle() {
		l.heard, l.resendAt = nil, time.Time{}
		delete(m.busy, l.id)
	}
}

func (m *Machine) lane(serviceID string) *lane {
	l := m.lanes[serviceID]
	if l == nil {
		l = &lane{id: serviceID}
		m.lanes[serviceID] = l
	}
	return l
}

// touch has the next Advance look at the lane.
func (m *Machine) touch(l *lane) {
	m.busy[l.id] = l
	if !l.due {
		l.due = true
		m.due = append(m.due, l)
	}
}

// reached reports whether the time has come, and wakes the lane then if not.
func (m *Machine) reached(l *lane, at time.Time) bool {
	if !m.now.Before(at) {
		return true
	}
	l.wake = earliest(l.wake, at)
	m.setAlarm(at)
	return false
}

func (m *Machine) setAlarm(at time.Time) {
	past := time.Duration(at.UnixNano()) % alarmGrain
	m.alarm = earliest(m.alarm, at.Add((alarmGrain-past)%alarmGrain))
}

func (m *Machine) ring() {
	m.alarm = time.Time{}
	var woken []string
	for id, l := range m.busy {
		if l.wake.After(m.now) {
			m.setAlarm(l.wake)
		} else if !l.wake.IsZero() {
			woken = append(woken, id)
		}
	}
	slices.Sort(woken)
	for _, id := range woken {
		m.touch(m.busy[id])
	}
}

// earliest treats the zero time as never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || b.Before(a) {
		return b
	}
	return a
}
