// Package record defines what Ballast stores. Later releases must read all of it, so fields are only ever added.
package record

import (
	"fmt"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Request is a request as ingest accepted it. It is written once,
// and its sequence in the bucket is its position in the queue.
type Request struct {
	ID        string     `json:"id"`
	ServiceID string     `json:"serviceId,omitempty"`
	Sender    lbr.Sender `json:"sender,omitzero"`
	// Body is nil for a request that was refused, or canceled before it arrived.
	Body *lbr.Request `json:"body,omitempty"`
	// Received is the original request, if ingest has added to it. A duplicate is compared with this.
	Received *lbr.Request `json:"received,omitempty"`
	// Routes is set when the request restores a backup. It then needs no agent and no known group.
	Routes []events.Route `json:"routes,omitempty"`
	// IfDefinition is what the service must be when the request is applied. It keeps
	// a request that was made from the stored definition from undoing a later change.
	IfDefinition plan.Condition `json:"ifDefinition,omitempty"`
	// Warnings lists what ingest ignored.
	Warnings []string `json:"warnings,omitempty"`

	// Settled is the final answer, when there is no Body.
	Settled *lbr.Response `json:"settled,omitempty"`
	// Digest identifies refused content, to distinguish a duplicate from a different request.
	Digest string `json:"digest,omitempty"`

	// Sequence and Accepted are set by the store, on reading.
	Sequence uint64    `json:"-"`
	Accepted time.Time `json:"-"`
}

// EventType implements [events.Payload].
func (Request) EventType() string { return "ballast.store.request.v1" }

// Queued is the message of a request that waits in the queue.
func (r *Request) Queued() string {
	return fmt.Sprintf("Queued as QueuedRequestId{serviceId=%s, requestId=%s, index=%d}", r.ServiceID, r.ID, r.Sequence)
}

// Cancel asks the worker to withdraw a request.
type Cancel struct {
	RequestID string `json:"requestId"`
}

// EventType implements [events.Payload].
func (Cancel) EventType() string { return "ballast.store.cancel.v1" }

// Promotion asks the worker to skip the rest of a request's rollout.
type Promotion struct {
	RequestID string `json:"requestId"`
}

// EventType implements [events.Payload].
func (Promotion) EventType() string { return "ballast.store.promotion.v1" }

// Repeat holds what repeats of a request asked for, beyond the request itself.
type Repeat struct {
	RequestID string `json:"requestId"`
	// Ignored lists the addresses that they asked to remove.
	Ignored []string `json:"ignored"`
}

// EventType implements [events.Payload].
func (Repeat) EventType() string { return "ballast.store.repeat.v1" }

// Checkpoint is the worker's position in the requests bucket.
type Checkpoint struct {
	// Resume is a sequence below which every request has its result.
	Resume uint64 `json:"resume"`
	// Unfinished counts the requests up to ReadThrough that have none.
	Unfinished  uint64 `json:"unfinished"`
	ReadThrough uint64 `json:"readThrough"`
}

// EventType implements [events.Payload].
func (Checkpoint) EventType() string { return "ballast.store.checkpoint.v1" }

// Service is a service's committed state. One compare-and-set on it changes the state and
// records the outcomes of the requests that caused the change, so the two always agree.
type Service struct {
	ID string `json:"id"`
	// Generation rises with each commit that ends a batch.
	Generation uint64 `json:"generation"`
	// State is nil for a service that does not exist. The record is kept for
	// the retention after a deletion, so that an agent that was offline learns of it.
	State *events.Desired `json:"state,omitempty"`
	// Rollout is set while agents serve a step of an unfinished request.
	Rollout *Rollout `json:"rollout,omitempty"`
	// FormerGroups no longer serve the service, and have an agent that has not confirmed this.
	FormerGroups []string `json:"formerGroups,omitempty"`
	// Verdicts holds the decided requests whose results may not be written yet.
	Verdicts []Verdict `json:"verdicts,omitempty"`
}

// EventType implements [events.Payload].
func (Service) EventType() string { return "ballast.store.service.v1" }

// Blank reports whether the record only holds verdicts, for an id that no agent has been told of.
func (s *Service) Blank() bool { return s.Generation == 0 && s.State == nil }

// Target is what agents must serve.
func (s *Service) Target() events.Target {
	return (&Served{s.ID, s.Generation, s.State, s.Rollout}).Target()
}

// Served is the part of a [Service] that agents need. The verdicts hold an answer from
// each agent, so the time that a group took to decode them would grow with the square of its size.
type Served struct {
	ID         string          `json:"id"`
	Generation uint64          `json:"generation"`
	State      *events.Desired `json:"state"`
	Rollout    *Rollout        `json:"rollout"`
}

// EventType implements [events.Payload].
func (Served) EventType() string { return Service{}.EventType() }

// Target is the committed state, with the split of any rollout.
func (s *Served) Target() events.Target {
	return events.Target{ServiceID: s.ID, Revision: events.Revision{Generation: s.Generation}, State: s.Rollout.Over(s.State)}
}

// Rollout is the current step of a rollout. It is stored so that agents, health-stats and the next worker all find it.
type Rollout struct {
	RequestID string `json:"requestId"`
	Sequence  uint64 `json:"sequence"`
	// Steps lists all the steps, of which Step is the index of the current one. Only those before it have figures.
	Steps []lbr.RolloutStep `json:"steps"`
	Step  int               `json:"step"`
	// Upstreams holds the old upstreams and the new, with the weights that give the step's split.
	Upstreams []lbr.Upstream `json:"upstreams"`
	// New lists the addresses that the request brings.
	New []string `json:"new"`
}

// Over returns a committed state with the rollout's upstreams in place of its own. A nil rollout changes nothing.
func (r *Rollout) Over(state *events.Desired) *events.Desired {
	if r == nil || state == nil {
		return state
	}
	split := *state
	split.Upstreams = r.Upstreams
	return &split
}

// Addresses is the part of a [Service] that names its upstreams and their weights, which is much quicker to read than the whole.
type Addresses struct {
	ID         string `json:"id"`
	Generation uint64 `json:"generation"`
	State      *struct {
		Upstreams []struct {
			Address string     `json:"upstream"`
			Weight  lbr.Weight `json:"weight,omitzero"`
			Drained bool       `json:"drained,omitempty"`
		} `json:"upstreams"`
	} `json:"state"`
	Rollout *Rollout `json:"rollout"`
}

// Served returns the upstreams that agents serve, which during a rollout are those of its step.
func (a *Addresses) Served() (upstreams []lbr.Upstream) {
	switch {
	case a.State == nil:
		return nil
	case a.Rollout != nil:
		return a.Rollout.Upstreams
	}
	upstreams = make([]lbr.Upstream, 0, len(a.State.Upstreams))
	for _, u := range a.State.Upstreams {
		upstreams = append(upstreams, lbr.Upstream{Address: u.Address, Weight: u.Weight, Drained: u.Drained})
	}
	return upstreams
}

// EventType implements [events.Payload].
func (Addresses) EventType() string { return Service{}.EventType() }

// Verdict is how one batch of requests ended.
type Verdict struct {
	Outcomes []Outcome `json:"outcomes"`
	// Groups were sent the batch's command, and Answers holds their agents' responses.
	Groups  []string            `json:"groups,omitempty"`
	Answers []lbr.AgentResponse `json:"answers,omitempty"`
	// FailedApply holds the agents' responses to the command that this batch reverted.
	FailedApply []lbr.AgentResponse `json:"failedApply,omitempty"`
	Warnings    []string            `json:"warnings,omitempty"`
}

// Outcome is how one request ended.
type Outcome struct {
	RequestID string    `json:"requestId"`
	Sequence  uint64    `json:"sequence"`
	Phase     lbr.Phase `json:"phase"`
	// Reason is set when the worker's own checks refused the request.
	Reason string `json:"reason,omitempty"`
	// Sent is set when the request may have reached an agent.
	Sent     bool     `json:"sent,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Lock says who owns a route. It changes only together with its owner's record.
type Lock struct {
	Route     events.Route `json:"route"`
	ServiceID string       `json:"serviceId"`
}

// EventType implements [events.Payload].
func (Lock) EventType() string { return "ballast.store.lock.v1" }

// Commit is one atomic change to the state bucket.
type Commit struct {
	Services []Service
	Lock     []Lock
	Unlock   []events.Route
}

// Expiry says which deleted services may no longer have a record. It is written before any of them is removed.
type Expiry struct {
	// Below is a sequence of the state bucket. A generation is never above its record's sequence, so a
	// service that does not exist starts from this generation, and outranks any earlier one with its id.
	Below uint64 `json:"below"`
	// Groups have a lost agent that may still route for one of those services.
	Groups []string `json:"groups,omitempty"`
}

// EventType implements [events.Payload].
func (Expiry) EventType() string { return "ballast.store.expiry.v1" }

// DivergedSilence is how long an agent that does not follow the store counts as running. It writes its presence every 2 s.
const DivergedSilence = 10 * time.Second

// Lease says which process is the leader for a role.
type Lease struct {
	// Holder is empty once the lease has been released.
	Holder string `json:"holder,omitempty"`
	// Features lists what the holder can do. The first release has none.
	Features []events.Feature `json:"features,omitempty"`
}

// EventType implements [events.Payload].
func (Lease) EventType() string { return "ballast.store.lease.v1" }
