package events

import (
	"cmp"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Route is what one service at a time may own.
type Route struct {
	Group string `json:"group"`
	// Domain is empty for a route on any host. It may be a wildcard, such as *.example.com.
	Domain string `json:"domain,omitempty"`
	Path   string `json:"path"`
}

// Desired is all that load balancers need to know to serve a service.
type Desired struct {
	lbr.ServiceState
	Routes []Route `json:"routes"`
}

// Revision orders what agents are told about one service.
//
// A committed state has only a Generation. A command builds on a committed
// state and shares its Generation, so the next commit outranks every command
// before it, whichever worker sent them.
type Revision struct {
	Generation uint64 `json:"generation"`
	// Term rises each time that a worker takes the lead.
	Term uint64 `json:"term,omitempty"`
	// Step rises with each command of a term.
	Step uint64 `json:"step,omitempty"`
}

// Compare returns -1, 0 or 1 as r is older than, the same as or newer than other.
func (r Revision) Compare(other Revision) int {
	return cmp.Or(
		cmp.Compare(r.Generation, other.Generation),
		cmp.Compare(r.Term, other.Term),
		cmp.Compare(r.Step, other.Step),
	)
}

// Target is the state that one service should be in.
type Target struct {
	ServiceID string   `json:"serviceId"`
	Revision  Revision `json:"revision"`
	// State is nil for a service that should not exist.
	State *Desired `json:"state"`
}

// Command tells agents to serve a service's whole state. It is safe to repeat.
type Command struct {
	Target
	// Replaced is a second service that changes in the same step.
	Replaced *Target `json:"replaced,omitempty"`
	// Attempt counts from 0 and rises when the command follows a refusal.
	Attempt int `json:"attempt"`

	SkipCheck   bool `json:"skipCheck,omitempty"`
	SkipReload  bool `json:"skipReload,omitempty"`
	ForceReload bool `json:"forceReload,omitempty"`
}

// EventType implements [Payload].
func (Command) EventType() string { return "ballast.agent.command.v1" }

// Report answers a [Command]. The agent repeats it whenever Draining shrinks.
type Report struct {
	Agent     AgentKey `json:"agent"`
	ServiceID string   `json:"serviceId"`
	Revision  Revision `json:"revision"`
	Attempt   int      `json:"attempt"`

	// Refusal is nil when the command is live.
	Refusal  *Refusal `json:"refusal,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	// Draining lists the addresses that have left the service and still have calls.
	Draining []string `json:"draining,omitempty"`
	// OpenCalls counts the calls to those of them for which the agent has a count.
	OpenCalls map[string]int `json:"openCalls,omitempty"`
}

// EventType implements [Payload].
func (Report) EventType() string { return "ballast.agent.report.v1" }

// Refusal is why an agent left its load balancer as it was.
type Refusal struct {
	// Reason names the step that failed and carries the proxy's own output.
	Reason string `json:"reason"`
	// MissingTemplate is set when the service names a template that the agent lacks.
	MissingTemplate bool `json:"missingTemplate,omitempty"`
}

// AgentKey identifies an agent. No two running agents share an Instance,
// even if they were given one name or copies of one data folder.
type AgentKey struct {
	Group    string `json:"group"`
	Instance string `json:"instance"`
}

// Liveness is what is known of an agent's whereabouts.
type Liveness string

// The kinds of liveness.
const (
	// Live agents must confirm every change in their group.
	Live Liveness = "live"
	// Leaving agents take no new connections. Removals wait for their open calls.
	Leaving Liveness = "leaving"
	// Lost agents fell silent or do not follow the store, and may still be serving an old state.
	Lost Liveness = "lost"
	// Gone agents stopped serving, were superseded, or were retired.
	Gone Liveness = "gone"
)

// Feature is something that not every agent can do. An agent ignores fields that it
// does not know, so the worker refuses a request that needs a feature which one of its agents lacks.
type Feature string

// The features that depend on an agent's driver.
const (
	// FeatureConfirm means that the agent confirms changes and drains from the running proxy.
	FeatureConfirm Feature = "confirm"
	// FeatureOpenCalls means that the agent counts the open calls to a removed upstream.
	FeatureOpenCalls Feature = "openCalls"
	// FeatureOutcomes means that the agent reports outcomes. It may not follow weights.
	FeatureOutcomes Feature = "outcomes"
	// FeatureWeights means that the agent reports outcomes and follows weights.
	FeatureWeights Feature = "weights"
)

// FeatureExpiry means that the agent follows a store from which deleted services have been erased.
const FeatureExpiry Feature = "expiry"

// FeatureUpstreamWeights means that the agent honours an upstream's weight and its drained mark.
const FeatureUpstreamWeights Feature = "upstreamWeights"

// FeatureWildcardDomains means that the agent serves a domain such as *.example.com.
const FeatureWildcardDomains Feature = "wildcardDomains"

// OptionFeature means that the agent honours a key of a service's options.ballast.
func OptionFeature(key string) Feature { return Feature("options.ballast." + key) }

// Presence describes an agent. The agent renews it as its heartbeat.
type Presence struct {
	Agent  AgentKey `json:"agent"`
	Name   string   `json:"name"`
	Driver string   `json:"driver"`
	// URL is where the agent's process serves HTTP.
	URL string `json:"url,omitempty"`
	// SeenAt is when the agent last wrote its presence, on its own clock.
	SeenAt time.Time `json:"seenAt,omitzero"`
	// Unlisted is set once an operator has asked to forget the agent, until it writes again.
	Unlisted bool     `json:"unlisted,omitempty"`
	Liveness Liveness `json:"liveness"`
	// Session changes whenever the agent connects anew and may have missed commands.
	Session string `json:"session"`

	// Retired is set, with Unlisted, once the agent is superseded or an operator has retired it.
	// A group is retired once all its agents are.
	Retired bool `json:"retired,omitempty"`
	// Diverged says why the agent does not follow this store, and what to do. It then reports itself as lost.
	Diverged string `json:"diverged,omitempty"`

	// Socket is equal for agents of one name whose proxies listen at one address, in one boot of one machine.
	// It is empty if the system runs the proxy.
	Socket string `json:"socket,omitempty"`
	// BoundAt is when the agent found that nothing listened there, if it did.
	BoundAt time.Time `json:"boundAt,omitzero"`
	// Replaces lists the instances that had the agent's folder and address before a reboot or an upgrade.
	Replaces []string `json:"replaces,omitempty"`
	// Since is when the instance was made.
	Since time.Time `json:"since,omitzero"`

	// Features is what the agent can do. An agent of the first release announces nothing.
	Features []Feature `json:"features,omitempty"`
	// UserTemplates is set if the user's templates decide what routes and options mean, so that it lacks some features in any release.
	UserTemplates bool `json:"userTemplates,omitempty"`

	// Behind counts the services that the agent knows it does not yet serve as told.
	Behind int `json:"behind,omitempty"`
	// LagMS is the age, at SeenAt, of the oldest such change.
	LagMS int64 `json:"lagMs,omitempty"`

	// Domains are the hosts and wildcards that the agent serves. With none it serves any.
	Domains []string `json:"domains,omitempty"`
	// DefaultDomain is another name for routes on any host.
	DefaultDomain string `json:"defaultDomain,omitempty"`

	// Sequence orders an agent's presences. The store assigns it.
	Sequence uint64 `json:"sequence,omitempty"`
}

// AsRetired returns the presence of the agent once it is not expected back.
func (p Presence) AsRetired() Presence {
	p.Liveness, p.Unlisted, p.Retired = Gone, true, true
	return p
}

// EventType implements [Payload].
func (Presence) EventType() string { return "ballast.agent.presence.v1" }

// FilesQuery asks one agent of a group, by request and reply, for what it has rendered for a service.
type FilesQuery struct {
	ServiceID string `json:"serviceId"`
}

// EventType implements [Payload].
func (FilesQuery) EventType() string { return "ballast.agent.files.query.v1" }

// Files answers a [FilesQuery].
type Files struct {
	Files []File `json:"files"`
	// Error says why there are none.
	Error string `json:"error,omitempty"`
}

// EventType implements [Payload].
func (Files) EventType() string { return "ballast.agent.files.v1" }

// File is one file of a proxy's configuration.
type File struct {
	Path    string `json:"fullPath"`
	Content string `json:"content"`
}
