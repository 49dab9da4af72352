package events

const (
	// WeightsPrefix begins each [WeightsSubject]. Add ">" to subscribe to all.
	WeightsPrefix = "ballast.weights."
	// WeightsBucket is the KV bucket that holds each service's latest [Weights],
	// under the [Token] of its id.
	WeightsBucket = "BALLAST_WEIGHTS"
)

// WeightsSubject carries a service's [Weights] each time that they are published.
func WeightsSubject(serviceID string) string {
	return WeightsPrefix + Token(serviceID)
}

// Weights tells a service's clients how to split their calls among its nodes.
type Weights struct {
	ServiceID string `json:"serviceId"`
	// Store changes when Ballast's data is replaced. A store that knows no node
	// of the service says nothing of the nodes that another store named.
	Store string `json:"store"`
	// Nodes lists every node. The weights sum to 1, unless there is no node.
	Nodes []NodeWeight `json:"nodes"`
	// Cap is set while the nodes cannot take all the calls that are offered.
	Cap *FleetCap `json:"cap,omitempty"`
	// LatencyMS is the latency of the fastest working node. Zero means unknown.
	LatencyMS float64 `json:"latencyMs,omitempty"`
}

// EventType implements [Payload].
func (Weights) EventType() string { return "ballast.weights.v1" }

// NodeWeight is the share of calls that one node should get.
type NodeWeight struct {
	Upstream string  `json:"upstream"`
	Weight   float64 `json:"weight"`

	// CallsPerSecond counts the calls that ended in the last two seconds. It and
	// the fields below are for display, and are left out of a [FleetCap].
	CallsPerSecond float64 `json:"callsPerSecond,omitempty"`
	// SuccessRate is from 0 to 1, over those calls that were not ignored. Nil means that there were none.
	SuccessRate *float64 `json:"successRate,omitempty"`
	// LatencyMS is the mean latency of the successes. Zero means unknown.
	LatencyMS float64 `json:"latencyMs,omitempty"`
}

// FleetCap asks every client to refuse the same share of its calls.
type FleetCap struct {
	// Admit is the share of calls to send, above 0 and below 1.
	Admit float64 `json:"admit"`
	// Nodes splits the admitted calls, and its weights sum to 1. A client that
	// obeys the cap uses them in place of [Weights.Nodes], which has to find a
	// place for the excess too.
	Nodes []NodeWeight `json:"nodes"`
}
