package machine_test

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

var epoch = time.Unix(1_000_000, 0)

// observer is told what goes on in a world.
type observer interface {
	// decided is given each set of effects, before any is carried out.
	decided(machine.Effects)
	reported(*agent, events.Report)
	stored(record.Commit)
}

// world is all that surrounds a machine: a store, a network, agents and a clock.
// Nothing in it moves until a test moves it.
type world struct {
	config   machine.Config
	observer observer
	machine  *machine.Machine
	term     uint64
	now      time.Time
	clock    int
	agents   []*agent
	// down holds the addresses that fail health checks.
	down map[string]bool
	// traffic is what health-stats tells of each rollout each second, unless it is nil.
	traffic *events.Comparison

	// What the store holds.
	requests []record.Request
	canceled []string
	promoted []string
	results  map[string]lbr.Response
	services map[string]record.Service
	locks    map[events.Route]string
	commands []machine.GroupCommand
	expiry   record.Expiry
	// erased holds the deletions that have expired, which agents infer from the expiry.
	erased []record.Service

	// What is in flight.
	reports      []events.Report
	probeReports []events.ProbeReport
	commits      []record.Commit
	finishes     []machine.ServiceResponse
	slowStore    bool
}

func newWorld(config machine.Config, observer observer) *world {
	w := &world{
		config:   config,
		observer: observer,
		now:      epoch,
		down:     map[string]bool{},
		results:  map[string]lbr.Response{},
		services: map[string]record.Service{},
		locks:    map[events.Route]string{},
	}
	w.restart()
	return w
}

// tick moves the logical clock, which orders what happens at one instant.
func (w *world) tick() int {
	w.clock++
	return w.clock
}

// restart replaces the worker. Writes that are still in flight are lost.
func (w *world) restart() {
	w.term++
	w.commits, w.finishes = nil, nil
	snapshot := machine.Snapshot{Term: w.term, Services: maps.Clone(w.services), Unfinished: w.unfinished(), Expiry: w.expiry}
	snapshot.Canceled, snapshot.Promoted = w.canceled, w.promoted
	for _, a := range w.agents {
		snapshot.Agents = append(snapshot.Agents, a.Presence)
	}
	w.machine = machine.New(w.config, w.now, snapshot)
}

func (w *world) unfinished() (requests []record.Request) {
	for _, r := range w.requests {
		if !w.results[r.ID].State.Final() {
			requests = append(requests, r)
		}
	}
	return requests
}

func (w *world) post(request record.Request) {
	request.Sequence = uint64(len(w.requests) + 1)
	w.requests = append(w.requests, request)
	w.machine.Accept(w.now, request)
}

func (w *world) cancel(requestID string) {
	w.canceled = append(w.canceled, requestID)
	w.machine.Cancel(w.now, requestID)
}

func (w *world) promote(requestID string) {
	w.promoted = append(w.promoted, requestID)
	w.machine.Promote(requestID)
}

// setDown changes an address's health, and has agents try it again.
func (w *world) setDown(address string, down bool) {
	w.down[address] = down
	for _, a := range w.agents {
		a.probe()
	}
}

// comparisons returns what health-stats would tell of one second.
func (w *world) comparisons() (all []events.Comparison) {
	for _, id := range slices.Sorted(maps.Keys(w.services)) {
		if stored := w.services[id].Rollout; stored != nil && w.traffic != nil {
			all = append(all, events.Comparison{Request: stored.Sequence, Over: lbr.Duration(time.Second), New: w.traffic.New, Old: w.traffic.Old})
		}
	}
	return all
}

// trafficOf returns a second of traffic of the given kind.
func trafficOf(kind string) *events.Comparison {
	c := &events.Comparison{New: events.Side{Nodes: 1}, Old: events.Side{Nodes: 1}}
	c.New.CallStats, c.Old.CallStats = lbr.CallStats{Calls: 20, LatencyMS: 10}, lbr.CallStats{Calls: 180, LatencyMS: 10}
	switch kind {
	case "failing":
		c.New.Failures = 4
	case "outage":
		c.New.Failures, c.Old.Failures = 10, 90
	case "shed":
		c.New = events.Side{Nodes: 1, Shed: 1}
	case "none":
		c.New.CallStats, c.Old.CallStats = lbr.CallStats{}, lbr.CallStats{}
	case "unheard":
		return nil
	}
	return c
}

// agent returns the agent called group/name, which may never have joined.
func (w *world) agent(fullName string) *agent {
	if i := slices.IndexFunc(w.agents, func(a *agent) bool { return a.String() == fullName }); i >= 0 {
		return w.agents[i]
	}
	group, name, _ := strings.Cut(fullName, "/")
	return &agent{
		Presence:  events.Presence{Agent: events.AgentKey{Group: group, Instance: name}, Name: name},
		world:     w,
		revisions: map[string]events.Revision{},
		serving:   map[string]*events.Desired{},
		reports:   map[string]events.Report{},
		probes:    map[uint64]events.Probe{},
	}
}

// join connects an agent anew. It catches up before it says that it is there.
func (w *world) join(a *agent) {
	if !slices.Contains(w.agents, a) {
		w.agents = append(w.agents, a)
	}
	a.Liveness, a.Session, a.inbox = events.Lost, strconv.Itoa(w.tick()), nil
	a.Unlisted, a.Retired, a.Diverged = false, false, ""
	clear(a.reports)
	clear(a.probes)
	a.follow()
	for _, dispatch := range w.commands {
		if slices.Contains(dispatch.Groups, a.Agent.Group) && !a.stalled {
			a.handle(dispatch.Command)
		}
	}
	// Joins and reports share a stream, so no report of the old session comes later.
	w.reports = slices.DeleteFunc(w.reports, func(r events.Report) bool { return r.Agent == a.Agent })
	w.setLiveness(a, events.Live)
}

func (w *world) setLiveness(a *agent, liveness events.Liveness) {
	a.Liveness, a.Sequence, a.inbox = liveness, uint64(w.tick()), nil
	if liveness == events.Gone {
		a.calls = nil
	}
	w.machine.OnPresence(w.now, a.Presence)
}

// advance puts the machine's effects in flight.
func (w *world) advance() {
	effects := w.machine.Advance(w.now)
	w.observer.decided(effects)
	for _, dispatch := range effects.Commands {
		w.commands = append(w.commands, dispatch)
		for _, a := range w.agents {
			if a.live() && slices.Contains(dispatch.Groups, a.Agent.Group) {
				a.inbox = append(a.inbox, dispatch.Command)
			}
		}
	}
	for _, dispatch := range effects.Probes {
		for _, a := range w.agents {
			if a.live() && slices.Contains(dispatch.Groups, a.Agent.Group) {
				a.probes[dispatch.Request] = dispatch.Probe
				a.probe()
			}
		}
	}
	w.commits = append(w.commits, effects.Commits...)
	w.finishes = append(w.finishes, effects.Results...)
}

func (w *world) deliverReport(report events.Report) {
	w.observer.reported(w.agent(report.Agent.Group+"/"+report.Agent.Instance), report)
	w.machine.OnReport(report)
}

func (w *world) storeCommit(commit record.Commit) {
	for _, service := range commit.Services {
		w.services[service.ID] = service
	}
	for _, lock := range commit.Lock {
		w.locks[lock.Route] = lock.ServiceID
	}
	for _, route := range commit.Unlock {
		delete(w.locks, route)
	}
	w.observer.stored(commit)
	w.machine.Committed(w.now, commit)
}

// expire does what the worker does with a service's record. It may end before it has erased it.
func (w *world) expire(id string, erase bool) {
	service, stored := w.services[id]
	// No call lasts for a whole retention.
	called := slices.ContainsFunc(w.agents, func(a *agent) bool {
		return slices.ContainsFunc(a.calls, func(c *call) bool { return c.service == id })
	})
	if !stored || service.State != nil || (called && !service.Blank()) {
		return
	}
	if !service.Blank() {
		w.expiry.Below = max(w.expiry.Below, service.Generation+1)
		w.expiry.Groups = lists.Union(w.expiry.Groups, service.FormerGroups)
	}
	w.machine.SetExpiry(w.expiry)
	if forgotten := w.machine.Forget(id); forgotten && erase {
		w.erased = append(w.erased, service)
		delete(w.services, id)
	} else if forgotten {
		w.restart()
	}
}

func (w *world) storeResult(result machine.ServiceResponse) {
	w.results[result.RequestID] = result.Response
	w.machine.Finished(result.RequestID)
}

// flush completes every write in flight, and reports whether there was one.
func (w *world) flush() bool {
	commits, finishes := take(&w.commits), take(&w.finishes)
	for _, commit := range commits {
		w.storeCommit(commit)
	}
	for _, result := range finishes {
		w.storeResult(result)
	}
	return len(commits)+len(finishes) > 0
}

// deliver carries commands to agents and their reports back, and reports whether there was one.
func (w *world) deliver() bool {
	for _, a := range w.agents {
		if a.live() && !a.stalled {
			for _, command := range take(&a.inbox) {
				a.handle(command)
			}
		}
	}
	reports := take(&w.reports)
	for _, report := range reports {
		w.deliverReport(report)
	}
	probeReports := take(&w.probeReports)
	for _, report := range probeReports {
		w.machine.OnProbeReport(report)
	}
	return len(reports)+len(probeReports) > 0
}

// settle lets everything happen that takes no time.
func (w *world) settle() {
	for range 10_000 {
		w.advance()
		if !w.deliver() && (w.slowStore || !w.flush()) {
			return
		}
	}
	panic("the machine never comes to rest")
}

// wait lets time pass. The machine is woken only when it asked to be.
func (w *world) wait(d time.Duration) {
	until := w.now.Add(d)
	for w.settle(); ; w.settle() {
		next, second := w.machine.NextTimer(), w.now.Truncate(time.Second).Add(time.Second)
		if !next.IsZero() && !next.After(w.now) {
			panic("the machine set its timer in the past")
		}
		if len(w.comparisons()) > 0 && (next.IsZero() || second.Before(next)) {
			next = second
		}
		if next.IsZero() || next.After(until) {
			break
		}
		w.now = next
		for _, comparison := range w.comparisons() {
			if next.Equal(second) {
				w.machine.OnComparison(w.now, comparison)
			}
		}
	}
	w.now = until
}

func take[T any](list *[]T) []T {
	taken := *list
	*list = nil
	return taken
}
