package machine

import (
	"cmp"
	"math"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// serviceQueue is one service and its unfinished requests. A request
// moves from pending, possibly through withdrawn, to decided.
type serviceQueue struct {
	id string
	// generation, state and rollout are as committed.
	generation uint64
	state      *events.Desired
	rollout    *record.Rollout
	// announced is set once agents may have been told of the id. Until then its record is blank, and the queue lasts only as long as its requests.
	announced bool
	// committedSince is the first revision whose reports show the committed state.
	committedSince events.Revision
	// formerGroups no longer serve the service, and have an agent that may still route to its upstreams.
	formerGroups []string

	// pending is in order of acceptance, and includes the members of batch.
	pending fifo
	// withdrawn requests were canceled or have failed, and wait for a commit that records this.
	withdrawn []*request
	// decided requests are committed, and wait for a drain or for their result to be stored.
	decided []*request

	batch *batch
	// committing is the commit in flight. Nothing is sent until it has been stored.
	committing *commit
	// dirtyGroups are the groups whose agents may be serving an uncommitted
	// state. No request counts as undone until a batch has corrected them.
	dirtyGroups set[string]
	// reports holds each agent's last report on the service.
	reports map[events.AgentKey]lastReport
	// drainingGroups are the groups whose drains the decided requests wait for.
	drainingGroups []string
	// waiters wait for this queue's next commit, which may free a route that they need.
	waiters []*serviceQueue

	resendAt  time.Time
	timer     time.Time
	scheduled bool
}

func (q *serviceQueue) idle() bool {
	return q.free() && len(q.pending) == 0 && len(q.withdrawn) == 0 && len(q.decided) == 0
}

func (q *serviceQueue) free() bool { return q.batch == nil && q.committing == nil }

func (q *serviceQueue) markDirty(groups []string) {
	if q.dirtyGroups == nil {
		q.dirtyGroups = set[string]{}
	}
	q.dirtyGroups.add(groups...)
	q.announced = q.announced || len(groups) > 0
}

// lastReport is an agent's newest report on a service.
type lastReport struct {
	events.Report
	draining set[string]
	// confirmed is the highest revision that the agent has not refused.
	confirmed events.Revision
}

// recordReport keeps a report, unless a newer one has already arrived.
func (q *serviceQueue) recordReport(report events.Report) {
	last := q.reports[report.Agent]
	if cmp.Or(report.Revision.Compare(last.Revision), cmp.Compare(reportOrder(report), reportOrder(last.Report))) < 0 {
		return
	}
	if report.Refusal == nil {
		last.confirmed = report.Revision
	}
	if q.reports == nil {
		q.reports = map[events.AgentKey]lastReport{}
	}
	q.reports[report.Agent] = lastReport{report, setOf(report.Draining...), last.confirmed}
}

// reportOrder orders the reports on one revision: refusals by attempt, then success.
func reportOrder(report events.Report) int {
	if report.Refusal == nil {
		return math.MaxInt
	}
	return report.Attempt
}

// dropReport discards the report of an agent that has reconnected, so that it is asked again.
func (q *serviceQueue) dropReport(agent events.AgentKey) {
	delete(q.reports, agent)
	q.resendAt = time.Time{}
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
	// queues holds the service's own queue and then, with replaceServiceId, that of the replaced service.
	queues []*serviceQueue

	// splitID separates the halves of a batch that was split. Only requests with equal ids are batched together.
	splitID uint64
	// sent is set once the request may have reached an agent.
	sent     bool
	canceled bool
	failure  *failure
	warnings []string

	// gate and rollout are nil until those stages begin.
	gate     *gate
	rollout  *rolloutProgress
	promoted bool

	// decided is set once the commit with the request's outcome has been emitted.
	decided  bool
	decision decision
	drain    drain
	// resultEmitted is set once the result has been handed to the caller.
	resultEmitted bool

	// phase, message and wait are as last published.
	phase    lbr.Phase
	message  string
	wait     wait
	timeline timeline
	// explainAt is when the figures of a drain or of a rollout's step may be renewed.
	explainAt time.Time
}

// failure is why a request will not take effect.
type failure struct {
	// phase is the final phase, if the revert succeeds.
	phase lbr.Phase
	// reason is empty if the cause is in answers.
	reason string
	// answers holds the agents' responses, if they were sent the request.
	answers []lbr.AgentResponse
}

// decision is a committed outcome.
type decision struct {
	record.Outcome
	// bytes is the outcome's size in a record.
	bytes       int
	batchResult *batchResult
}

// batchResult is the part of a verdict that all requests of its batch share.
type batchResult struct {
	record.Verdict
	// bytes is its size in a record.
	bytes int
}

func newDecision(outcome record.Outcome, result *batchResult) decision {
	return decision{outcome, encodedSize(outcome), result}
}

func newBatchResult(stored record.Verdict) *batchResult {
	stored.Outcomes = nil
	return &batchResult{stored, encodedSize(stored)}
}

func (r *request) ownQueue() *serviceQueue { return r.queues[0] }

func (r *request) replacesService() bool { return len(r.queues) > 1 }

// isRemoval reports whether the request only takes upstreams out of service.
func (r *request) isRemoval() bool {
	return r.Body.OnlyRemoves() || r.Body.Action == lbr.Delete || r.Body.DrainHost != ""
}

func (r *request) withdrawn() bool { return r.canceled || r.failure != nil }

// markDirty marks every group that the request could have reached.
func (r *request) markDirty() {
	for _, q := range r.queues {
		q.markDirty(groupsOf(q.state))
		if !r.Body.OnlyRemoves() {
			q.markDirty(r.Body.Service.Groups)
		}
	}
}

// withdraw moves a request from pending to withdrawn. A replacement that agents may
// have seen stays pending: it blocks both its queues until both services are reverted.
func (m *Machine) withdraw(r *request) {
	m.endStages(r)
	for _, q := range r.queues {
		m.schedule(q)
	}
	if r.replacesService() && !r.sent {
		replaced := r.queues[1]
		r.queues = r.queues[:1]
		replaced.pending.remove(r)
		m.scheduleWaiters(replaced)
	}
	q := r.ownQueue()
	moved := !r.replacesService() && q.pending.remove(r)
	if moved {
		q.withdrawn = append(q.withdrawn, r)
	}
}

func (m *Machine) scheduleWaiters(q *serviceQueue) {
	for _, waiter := range q.waiters {
		m.schedule(waiter)
	}
	q.waiters = nil
}
