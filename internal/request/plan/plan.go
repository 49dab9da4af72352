// Package plan describes what a request would change, and the conditions that a request can set.
package plan

import (
	"encoding/json"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Outcome is what would come of posting a request now.
type Outcome string

// The outcomes.
const (
	// Apply means that the request would go to the agents, whose proxies may still refuse it.
	Apply Outcome = "apply"
	// Wait means that it would wait for something, and then be checked again.
	Wait Outcome = "wait"
	// Refuse means that it would not succeed in the current state.
	Refuse Outcome = "refuse"
	// Repeat means that it has been posted before, and would get its first answer again.
	Repeat Outcome = "repeat"
)

// Plan is what a request would do to the committed state.
type Plan struct {
	Outcome Outcome `json:"outcome"`
	// Reason explains any outcome but [Apply].
	Reason   string   `json:"reason,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	// Changes has an entry for each service that would change.
	Changes   []Change   `json:"changes,omitempty"`
	Conflicts []Conflict `json:"conflicts,omitempty"`
	// Overlaps lists some of the calls that would move to or from another service, or that a wildcard would leave with one.
	Overlaps []Overlap `json:"overlaps,omitempty"`
	// Gate is set if upstreams would first have to pass a health check.
	Gate *Gate `json:"gate,omitempty"`
	// Rollout is set if the change would be made in steps. It has its defaults filled in.
	Rollout *lbr.Rollout `json:"rollout,omitempty"`
}

// Gate is a health check, with its defaults filled in, and the addresses that must pass it.
type Gate struct {
	Check     lbr.HealthCheck `json:"check"`
	Upstreams []string        `json:"upstreams"`
	// Protocol is the service's, if it sets one.
	Protocol lbr.Protocol `json:"protocol,omitempty"`
}

// EventType implements [events.Payload].
func (Plan) EventType() string { return "ballast.plan.v1" }

// Conflict is a route that the request needs and another service owns.
type Conflict struct {
	Route events.Route `json:"route"`
	Owner string       `json:"owner"`
}

// Kind says whether a service exists before and after a change.
type Kind string

// The kinds of change.
const (
	Create Kind = "create"
	Update Kind = "update"
	Delete Kind = "delete"
)

// Change is the difference between two states of a service.
type Change struct {
	ServiceID  string        `json:"serviceId"`
	Kind       Kind          `json:"kind"`
	Definition []FieldChange `json:"definition,omitempty"`

	AddedUpstreams   []lbr.Upstream `json:"addedUpstreams,omitempty"`
	RemovedUpstreams []lbr.Upstream `json:"removedUpstreams,omitempty"`
	// ChangedUpstreams stay, and get this rack, resolved address, weight or drained mark.
	ChangedUpstreams []lbr.Upstream `json:"changedUpstreams,omitempty"`

	AddedRoutes   []events.Route `json:"addedRoutes,omitempty"`
	RemovedRoutes []events.Route `json:"removedRoutes,omitempty"`
}

// FieldChange is one field of a definition, or one of its options. A side on which it is unset is left out.
type FieldChange struct {
	Field string          `json:"field"`
	From  json.RawMessage `json:"from,omitempty"`
	To    json.RawMessage `json:"to,omitempty"`
}
