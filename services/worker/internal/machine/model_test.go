package machine_test

import (
	"cmp"
	"maps"
	"reflect"
	"slices"
	"strings"

	"pgregory.net/rapid"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

const unknownGroup = "nowhere"

// model is an observer that checks the guarantees, and knows nothing of queues and batches.
type model struct {
	t         *rapid.T
	world     *world
	histories map[string]*requestHistory
	// duplicates holds the reports that have arrived, and may again.
	duplicates []events.Report
	// faulty agents have refused, stalled or been away at some time.
	faulty map[*agent]bool
	// incomplete holds the services for which a result has reported a failed revert or an unfinished drain.
	incomplete map[string]bool
}

// requestHistory is what has been seen of one request.
type requestHistory struct {
	sent bool
	// outcome is as stored.
	outcome lbr.Phase

	// These were taken when its outcome was decided.
	decidedAt int
	groups    []string
	removed   []string
	behind    []*agent

	// These collect what might explain a failure, for as long as it is undecided.
	ownGroups, troubledGroups     map[string]bool
	ownRoutes, takenRoutes        map[events.Route]bool
	takenAddresses, downAddresses map[string]bool
	badTraffic                    bool
}

func newModel(t *rapid.T) *model {
	return &model{t: t, histories: map[string]*requestHistory{}, faulty: map[*agent]bool{}, incomplete: map[string]bool{}}
}

func (m *model) requestHistory(requestID string) *requestHistory {
	if m.histories[requestID] == nil {
		m.histories[requestID] = &requestHistory{
			ownGroups: map[string]bool{}, troubledGroups: map[string]bool{},
			ownRoutes: map[events.Route]bool{}, takenRoutes: map[events.Route]bool{},
			takenAddresses: map[string]bool{}, downAddresses: map[string]bool{},
		}
	}
	return m.histories[requestID]
}

func (m *model) body(requestID string) *lbr.Request {
	return m.world.requests[slices.IndexFunc(m.world.requests, func(r record.Request) bool { return r.ID == requestID })].Body
}

func (m *model) reported(_ *agent, report events.Report) { m.duplicates = append(m.duplicates, report) }

func (m *model) decided(effects machine.Effects) {
	for _, status := range effects.Statuses {
		if status.State.Final() || m.world.results[status.RequestID].State.Final() {
			m.t.Fatalf("%s is announced as %s, and its result is %q", status.RequestID, status.Phase, m.world.results[status.RequestID].Phase)
		}
		m.requestHistory(status.RequestID).sent = m.requestHistory(status.RequestID).sent || status.Phase == lbr.PhaseSendApply
	}
	for _, dispatch := range effects.Commands {
		m.t.Logf("send to %v: %s", dispatch.Groups, describeCommand(dispatch.Command))
		m.checkGates(dispatch.Command)
	}
	for _, commit := range effects.Commits {
		for _, outcome := range outcomesOf(commit) {
			if m.requestHistory(outcome.RequestID).outcome == "" {
				m.noteDecision(outcome, commit)
			}
		}
	}
	for _, result := range effects.Results {
		m.t.Logf("%s %s: %s", result.RequestID, result.Phase, result.Message)
		m.checkResult(result.Response)
	}
	m.checkAgentRoutes()
}

func outcomesOf(commit record.Commit) (outcomes []record.Outcome) {
	for _, service := range commit.Services {
		for _, verdict := range service.Verdicts {
			outcomes = append(outcomes, verdict.Outcomes...)
		}
	}
	return outcomes
}

// noteDecision finds the agents that do not serve what the commit says.
func (m *model) noteDecision(outcome record.Outcome, commit record.Commit) {
	l, body := m.requestHistory(outcome.RequestID), m.body(outcome.RequestID)
	l.decidedAt, l.groups, l.behind = m.world.tick(), nil, nil
	if l.sent && !outcome.Sent {
		m.t.Fatalf("%s ends as if no agent had been sent it", body.ID)
	}
	if !outcome.Sent || (body.Action == lbr.Reload && outcome.Phase != lbr.PhaseCompleted) {
		return
	}
	l.removed = addressesOf(slices.DeleteFunc(slices.Clone(body.AddUpstreams), lbr.Upstream.InService))
	l.removed = append(append(l.removed, addressesOf(body.RemoveUpstreams)...), body.DrainHost)
	for _, service := range commit.Services {
		before := m.world.services[service.ID].State
		groups := slices.Concat(groupsOf(before), groupsOf(service.State))
		l.groups = append(l.groups, groups...)
		if body.Action == lbr.Delete || len(body.ReplaceUpstreams) > 0 || body.ReplaceServiceID != "" {
			l.removed = append(l.removed, addressesOf(upstreamsOf(before))...)
		}
		for _, a := range m.world.agents {
			concerned := slices.Contains(groups, a.Agent.Group) || !m.faulty[a] ||
				(outcome.Phase != lbr.PhaseCompleted && !m.incomplete[service.ID] && servesPartOf(a, body))
			if concerned && a.Liveness != events.Gone && !a.serves(service.ID, service.Target().State) {
				l.behind = append(l.behind, a)
			}
		}
	}
	if i := slices.IndexFunc(l.behind, (*agent).live); i >= 0 && outcome.Phase != lbr.PhaseRevertFailed && outcome.Phase != lbr.PhaseCancelFailed {
		m.t.Fatalf("%s ends %s while live agent %s serves something else", body.ID, outcome.Phase, l.behind[i])
	}
}

func servesPartOf(a *agent, body *lbr.Request) bool {
	return slices.ContainsFunc(upstreamsOf(a.serving[body.Service.ID]), func(u lbr.Upstream) bool { return u.RackID == body.ID })
}

func (m *model) checkResult(result lbr.Response) {
	id := result.RequestID
	l, body := m.requestHistory(id), m.body(id)
	again := slices.ContainsFunc(m.world.finishes, func(n machine.ServiceResponse) bool { return n.RequestID == id })
	if again || m.world.results[id].State.Final() || !result.State.Final() || result.Phase != l.outcome {
		m.t.Fatalf("%s gets a second result, or one that is not its stored outcome %q", id, l.outcome)
	}
	for _, a := range l.behind {
		if !strings.Contains(result.Message, "agent "+a.String()) {
			m.t.Fatalf("%s does not say that %s may serve something else", id, a)
		}
	}
	switch result.Phase {
	case lbr.PhaseCompleted:
		m.checkDrained(result, l, body)
	case lbr.PhaseCanceled, lbr.PhaseCancelFailed:
		if !slices.Contains(m.world.canceled, id) {
			m.t.Fatalf("nobody canceled %s", id)
		}
	default:
		if blamed, right := m.stageCause(l, body, result.Message); !right && (blamed || !l.hadCauseToFail(body, result.Message)) {
			m.t.Fatalf("%s failed through no fault of its own or of its agents", id)
		}
	}
	if strings.Contains(result.Message, "drain deadline") {
		m.incomplete[body.Service.ID] = true
	}
}

func (m *model) checkDrained(result lbr.Response, l *requestHistory, body *lbr.Request) {
	for _, a := range m.world.agents {
		named := slices.ContainsFunc(result.Warnings, func(text string) bool { return strings.Contains(text, a.String()) })
		for _, c := range a.calls {
			left := c.service == body.Service.ID && c.leftAt != 0 && c.leftAt < l.decidedAt
			if !named && left && slices.Contains(l.removed, c.address) {
				m.t.Fatalf("%s is SUCCESS while %s has a call open to %s", body.ID, a, c.address)
			}
		}
	}
}

// hadCauseToFail reports whether a request had cause to fail.
func (l *requestHistory) hadCauseToFail(body *lbr.Request, message string) bool {
	added := addedBy(body)
	defines := body.Action == lbr.Update && !body.OnlyRemoves()
	switch {
	case strings.Contains(message, "base path conflicts"):
		return defines && overlap(l.ownRoutes, l.takenRoutes)
	case strings.Contains(message, "duplicate upstreams"):
		return body.NoDuplicateUpstreams && slices.ContainsFunc(added, func(address string) bool { return l.takenAddresses[address] })
	case strings.Contains(message, "non-existent"):
		return (defines || body.Action == lbr.Reload) && slices.Contains(body.Service.Groups, unknownGroup)
	case defines && (slices.Contains(added, poison) || body.Service.Options[poison] != nil || body.Service.TemplateName != ""):
		return true
	default:
		return overlap(l.ownGroups, l.troubledGroups)
	}
}

func overlap[K comparable](a, b map[K]bool) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(a)), func(key K) bool { return b[key] })
}

func mark[K comparable](set map[K]bool, keys ...K) {
	for _, key := range keys {
		set[key] = true
	}
}

// observe collects the valid causes of failure for undecided requests.
func (m *model) observe() {
	var troubled []string
	for _, a := range m.world.agents {
		if a.stalled || a.refusals > 0 || !a.live() {
			m.faulty[a], troubled = true, append(troubled, a.Agent.Group)
		}
	}
	undecided := slices.DeleteFunc(m.world.unfinished(), func(r record.Request) bool { return m.requestHistory(r.ID).outcome != "" })
	for i, r := range undecided {
		l := m.requestHistory(r.ID)
		mark(l.troubledGroups, troubled...)
		mark(l.ownGroups, r.Body.Service.Groups...)
		mark(l.ownRoutes, routesOf(r.Body.Service)...)
		for id, service := range m.world.services {
			switch state := service.State; {
			case state == nil:
			case id == r.ServiceID || id == r.Body.ReplaceServiceID:
				mark(l.ownGroups, state.Service.Groups...)
				mark(l.ownRoutes, state.Routes...)
			case len(state.Upstreams) > 0:
				mark(l.takenRoutes, state.Routes...)
				mark(l.takenAddresses, addressesOf(state.Upstreams)...)
			}
		}
		l.noteEarlier(r.Body, undecided[:i])
		m.observeStages(l)
	}
}

// noteEarlier collects the causes of failure that come from earlier queued requests.
func (l *requestHistory) noteEarlier(body *lbr.Request, earlier []record.Request) {
	for _, other := range earlier {
		switch own := other.ServiceID == body.Service.ID; {
		case !own && body.NoDuplicateUpstreams:
			mark(l.takenAddresses, addedBy(other.Body)...)
		case own && (body.OnlyRemoves() || body.UpstreamUpdateOnly):
			// The request is for whichever definition it finds.
			mark(l.ownGroups, other.Body.Service.Groups...)
		}
	}
}

func addedBy(body *lbr.Request) []string {
	return addressesOf(slices.Concat(body.AddUpstreams, body.ReplaceUpstreams))
}

// stored checks that outcomes are final, that the state is the sum of the successes in order, and that locks match it.
func (m *model) stored(commit record.Commit) {
	for _, outcome := range outcomesOf(commit) {
		l := m.requestHistory(outcome.RequestID)
		if l.outcome != "" && l.outcome != outcome.Phase {
			m.t.Fatalf("%s was %s and is now %s", outcome.RequestID, l.outcome, outcome.Phase)
		}
		l.outcome = outcome.Phase
		if outcome.Phase == lbr.PhaseRevertFailed || outcome.Phase == lbr.PhaseCancelFailed {
			m.incomplete[m.body(outcome.RequestID).Service.ID] = true
		}
	}
	states := map[string]*events.Desired{}
	for _, r := range m.world.requests {
		if m.requestHistory(r.ID).outcome == lbr.PhaseCompleted {
			applyRequest(states, r.Body)
		}
	}
	for _, id := range slices.Sorted(maps.Keys(m.world.services)) {
		service := m.world.services[id]
		m.checkStoredRollout(service)
		if !reflect.DeepEqual(service.State, states[id]) {
			m.t.Fatalf("the store has %+v, and the successes add up to %+v", service.State, states[id])
		}
	}
	if locks := m.owners(states, func(events.Route) bool { return true }); !maps.Equal(locks, m.world.locks) {
		m.t.Fatalf("the locks are %v, and the state implies %v", m.world.locks, locks)
	}
	m.observe()
}

// checkAgentRoutes checks that healthy agents have one owner for each route, between commits too.
func (m *model) checkAgentRoutes() {
	for _, a := range m.world.agents {
		if !m.faulty[a] {
			m.owners(a.serving, func(route events.Route) bool { return route.Group == a.Agent.Group })
		}
	}
}

// owners says who has each of the routes that count, and fails if two services do.
func (m *model) owners(states map[string]*events.Desired, counts func(events.Route) bool) map[events.Route]string {
	owners := map[events.Route]string{}
	for _, id := range slices.Sorted(maps.Keys(states)) {
		if len(upstreamsOf(states[id])) == 0 {
			continue
		}
		for _, route := range states[id].Routes {
			if owners[route] != "" && counts(route) {
				m.t.Fatalf("both %s and %s have %s", owners[route], id, routeName(route))
			}
			owners[route] = id
		}
	}
	return owners
}

// applyRequest is the reference implementation of one successful request.
func applyRequest(states map[string]*events.Desired, body *lbr.Request) {
	id, old := body.Service.ID, states[body.Service.ID]
	switch {
	case body.Action == lbr.Delete:
		delete(states, id)
		return
	case body.Action == lbr.Reload, body.OnlyRemoves() && old == nil, body.DrainHost+body.UndrainHost != "" && old == nil:
		return
	}
	drained := map[string]bool{}
	for _, upstream := range upstreamsOf(old) {
		drained[upstream.Address] = (upstream.Drained || upstream.Address == body.DrainHost) && upstream.Address != body.UndrainHost
	}
	service, upstreams := body.Service, upstreamsOf(old)
	if old != nil && (body.OnlyRemoves() || body.UpstreamUpdateOnly) {
		service = old.Service
	}
	if len(upstreams) == 0 && len(body.AddUpstreams) == 0 {
		upstreams = upstreamsOf(states[body.ReplaceServiceID])
	}
	delete(states, body.ReplaceServiceID)

	gone := addressesOf(slices.Concat(body.RemoveUpstreams, body.AddUpstreams))
	upstreams = slices.DeleteFunc(append([]lbr.Upstream{}, upstreams...), func(u lbr.Upstream) bool { return slices.Contains(gone, u.Address) })
	for _, upstream := range body.AddUpstreams {
		upstream.RequestID = body.ID
		upstreams = append(upstreams, upstream)
	}
	if len(body.ReplaceUpstreams) > 0 {
		upstreams = slices.Clone(body.ReplaceUpstreams)
	}
	for i, upstream := range upstreams {
		if isDrained, listed := drained[upstream.Address]; listed {
			upstreams[i].Drained = isDrained
		}
	}
	slices.SortFunc(upstreams, func(a, b lbr.Upstream) int { return cmp.Compare(a.Address, b.Address) })
	states[id] = &events.Desired{ServiceState: lbr.ServiceState{Service: service, Upstreams: upstreams}, Routes: routesOf(service)}
}

// routesOf serves for definitions with at most one domain.
func routesOf(service lbr.Service) (routes []events.Route) {
	for _, group := range service.Groups {
		for _, path := range append([]string{service.BasePath}, service.AdditionalPaths...) {
			if route := (events.Route{Group: group, Domain: strings.Join(service.Domains, ""), Path: path}); !slices.Contains(routes, route) {
				routes = append(routes, route)
			}
		}
	}
	return routes
}
