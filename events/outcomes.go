package events

// OutcomesPrefix begins each [OutcomesSubject]. Add ">" to subscribe to all.
const OutcomesPrefix = "ballast.outcomes."

// OutcomesSubject takes a service's [Outcomes] and [CallOutcome], as events or as bare JSON.
// An event's source names the client that made the calls.
func OutcomesSubject(serviceID string) string {
	return OutcomesPrefix + Token(serviceID)
}

// Outcomes sums up one client's calls to a service since its last summary.
type Outcomes struct {
	// Offered counts the calls that the client was asked to make, including
	// those it refused. The fleet cap is a share of them.
	Offered int `json:"offered"`
	// Held counts the calls that the client held back or refused because of overload.
	Held int `json:"held,omitempty"`
	// TimeoutMS is how long the client waits for an answer. Zero means unknown.
	TimeoutMS float64 `json:"timeoutMs,omitempty"`
	// Nodes leaves out the nodes of which there is nothing to tell.
	Nodes []NodeOutcomes `json:"nodes,omitempty"`
}

// EventType implements [Payload].
func (Outcomes) EventType() string { return "ballast.outcomes.summary.v1" }

// NodeOutcomes counts how the calls to one node ended.
type NodeOutcomes struct {
	Upstream  string `json:"upstream"`
	Successes int    `json:"successes,omitempty"`
	Failures  int    `json:"failures,omitempty"`
	Timeouts  int    `json:"timeouts,omitempty"`
	Ignored   int    `json:"ignored,omitempty"`
	// Stalled counts open calls to a node that has gone silent. It gives a hang
	// away before the first timeout. A later summary tells how the calls ended.
	Stalled int `json:"stalled,omitempty"`
	// LatencyMS is the mean latency of the successes. Zero means unknown.
	LatencyMS float64 `json:"latencyMs,omitempty"`
	// FailureLatencyMS is the longest time that a failure or timeout took. Zero means unknown.
	FailureLatencyMS float64 `json:"failureLatencyMs,omitempty"`
}

// CallOutcome tells how a single call ended, for clients that do not batch.
type CallOutcome struct {
	Upstream string `json:"upstream"`
	// Outcome is "success", "failure", "timeout", "ignored" or "abandoned".
	Outcome string `json:"outcome"`
	// LatencyMS is how long the call took. Zero means unknown.
	LatencyMS float64 `json:"latencyMs,omitempty"`
	// TimeoutMS is how long the client would have waited. Zero means unknown.
	TimeoutMS float64 `json:"timeoutMs,omitempty"`
}

// EventType implements [Payload].
func (CallOutcome) EventType() string { return "ballast.outcomes.call.v1" }
