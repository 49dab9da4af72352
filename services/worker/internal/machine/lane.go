package machine

import (
	"cmp"
	"math"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// lane is one service and its unfinished requests. A request moves from queue,
// perhaps through withdrawn, to decided.
type lane struct {
	id string
	// generation and state are as committed.
	generation uint64
	state      *events.Desired

	// queue is in order of acceptance, and includes the members of run.
	queue line
	// withdrawn requests will not take effect, and wait for a commit to say so.
	withdrawn []*request
	// decided requests are committed, and wait for a drain or for their result to be stored.
	decided []*request

	run *run
	// storing is the commit in flight. Nothing is sent until it has been stored.
	storing *commit
	// exposed holds the groups whose agents may be serving an uncommitted state.
	// Until a run has set that right, no request may be called undone.
	exposed set[string]
	// heard is each agent's latest word on the service.
	heard map[events.AgentKey]word
	// awaited holds the groups whose drains the decided requests wait for.
	awaited []string
	// followers wait for this lane's next commit, which may free a route that they need.
	followers []*lane

	resendAt time.Time
	wake     time.Time
	due      bool
}

func (l *lane) idle() bool {
	return l.free() && len(l.queue) == 0 && len(l.withdrawn) == 0 && len(l.decided) == 0
}

func (l *lane) free() bool { return l.run == nil && l.storing == nil }

func (l *lane) expose(groups []string) {
	if l.exposed == nil {
		l.exposed = set[string]{}
	}
	l.exposed.add(groups...)
}

// word is the latest that an agent has said of a service.
type word struct {
	events.Report
	draining set[string]
	// confirmed is the highest revision that the agent has not refused.
	confirmed events.Revision
}

// hear keeps a report, unless it has been overtaken by a newer one.
func (l *lane) hear(report events.Report) {
	last := l.heard[report.Agent]
	if cmp.Or(report.Revision.Compare(last.Revision), cmp.Compare(finality(report), finality(last.Report))) < 0 {
		return
	}
	if report.Refusal == nil {
		last.confirmed = report.Revision
	}
	if l.heard == nil {
		l.heard = map[events.AgentKey]word{}
	}
	l.heard[report.Agent] = word{report, setOf(report.Draining...), last.confirmed}
}

// finality orders the answers to one revision: refusals by attempt, then success.
func finality(report events.Report) int {
	if report.Refusal == nil {
		return math.MaxInt
	}
	return report.Attempt
}

// forget drops what an agent said before it connected anew, and asks it again.
func (l *lane) forget(agent events.AgentKey) {
	delete(l.heard, agent)
	l.resendAt = time.Time{}
}

// groupsOf returns the groups that serve a state, which may be nil.
func groupsOf(state *events.Desired) []string {
	if state == nil {
		return nil
	}
	return state.Service.Groups
}

func upstreamsOf(state *events.Desired) []lbr.Upstream {
	if state == nil {
		return nil
	}
	return state.Upstreams
}

// request is a request that has no result yet.
type request struct {
	record.Request
	arrived time.Time
	// lanes holds the service's own lane and then, for a hand-over, the replaced service's.
	lanes []*lane

	// part keeps apart the halves of a run that was split. Only equal parts merge.
	part uint64
	// sent is set once the request may have reached an agent.
	sent     bool
	canceled bool
	fault    *fault
	warnings []string

	// decided is set once a commit that holds the outcome is on its way.
	decided  bool
	decision decision
	drain    drain
	// reported is set once the result is on its way.
	reported bool

	// phase and message are as last announced.
	phase    lbr.Phase
	message  string
	timeline timeline
}

// fault is why a request will not take effect.
type fault struct {
	// phase is how it ends, provided that it can be undone.
	phase lbr.Phase
	// reason is empty when the fault lies in what agents said.
	reason string
	// answers is what agents said to the request, if they were asked.
	answers []lbr.AgentResponse
}

// decision is a committed outcome.
type decision struct {
	record.Outcome
	// bytes is the outcome's size in a record.
	bytes   int
	verdict *verdict
}

// verdict is how a run ended, apart from each request's outcome.
type verdict struct {
	record.Verdict
	// bytes is its size in a record.
	bytes int
}

func newDecision(outcome record.Outcome, verdict *verdict) decision {
	return decision{outcome, encodedSize(outcome), verdict}
}

func newVerdict(stored record.Verdict) *verdict {
	stored.Outcomes = nil
	return &verdict{stored, encodedSize(stored)}
}

func (r *request) home() *lane { return r.lanes[0] }

func (r *request) handsOver() bool { return len(r.lanes) > 1 }

func (r *request) withdrawn() bool { return r.canceled || r.fault != nil }

// expose marks every group that the request could have reached.
func (r *request) expose() {
	for _, l := range r.lanes {
		l.expose(groupsOf(l.state))
		if !r.Body.OnlyRemoves() {
			l.expose(r.Body.Service.Groups)
		}
	}
}

// withdraw takes a request out of line. A hand-over that agents may have seen
// stays where it is: it keeps both its lanes from moving on until both have been set right.
func (m *Machine) withdraw(r *request) {
	for _, l := range r.lanes {
		m.touch(l)
	}
	if r.handsOver() && !r.sent {
		replaced := r.lanes[1]
		r.lanes = r.lanes[:1]
		replaced.queue.remove(r)
		m.wakeFollowers(replaced)
	}
	if l := r.home(); !r.handsOver() && l.queue.remove(r) {
		l.withdrawn = append(l.withdrawn, r)
	}
}

func (m *Machine) wakeFollowers(l *lane) {
	for _, follower := range l.followers {
		m.touch(follower)
	}
	l.followers = nil
}
