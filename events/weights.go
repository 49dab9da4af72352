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
	// Nodes lists every node that is in service. The weights sum to 1, unless there is no node.
	Nodes []NodeWeight `json:"nodes"`
	// Cap is set while overload is harming calls, or clients are holding calls back because it did.
	Cap *FleetCap `json:"cap,omitempty"`
	// LatencyMS is the latency of the fastest working node when it has no queue. Zero means unknown.
	LatencyMS float64 `json:"latencyMs,omitempty"`
	// HarmMS is set while calls are failing in the nodes' queues, to how long they had waited there.
	HarmMS float64 `json:"harmMs,omitempty"`
	// Holding is set while some client is holding calls back.
	Holding bool `json:"holding,omitempty"`
}

// EventType implements [Payload].
func (Weights) EventType() string { return "ballast.weights.v1" }

// NodeWeight is the share of calls that one node should get.
type NodeWeight struct {
	Upstream string `json:"upstream"`
	// Weight is in proportion to the node's static weight times its health.
	Weight float64 `json:"weight"`
	// StaticWeight is the upstream's own weight, which Weight includes already. Zero means the default, 100.
	StaticWeight int `json:"staticWeight,omitempty"`
	// State is the reason why the node gets fewer calls, or no more than it has.
	State NodeState `json:"state,omitempty"`

	// CallsPerSecond counts the calls that ended in the last two seconds. It and
	// the fields below are for display, and are left out of a [FleetCap].
	CallsPerSecond float64 `json:"callsPerSecond,omitempty"`
	// SuccessRate is from 0 to 1, over those calls that were not ignored. Nil means that there were none.
	SuccessRate *float64 `json:"successRate,omitempty"`
	// LatencyMS is the mean latency of the successes. Zero means unknown.
	LatencyMS float64 `json:"latencyMs,omitempty"`
}

// NodeState is what recent calls show of a node. Later releases may add states.
type NodeState string

const (
	// NodeHealthy is the state of a node that can take calls from others.
	NodeHealthy NodeState = ""
	// NodeFailing fails more calls than its peers.
	NodeFailing NodeState = "failing"
	// NodeSlow takes several times as long as its peers.
	NodeSlow NodeState = "slow"
	// NodeSilent has been sent calls and answers none.
	NodeSilent NodeState = "silent"
	// NodeFull takes longer than it usually does, so calls may be queueing at it.
	NodeFull NodeState = "full"
	// NodeReturning was failing or slow, and its latest calls went well.
	NodeReturning NodeState = "returning"
)

// FleetCap asks every client to refuse the same share of its calls.
type FleetCap struct {
	// Admit is the share of calls to send, above 0 and below 1.
	Admit float64 `json:"admit"`
	// Nodes splits the admitted calls, and its weights sum to 1. A client that
	// obeys the cap uses them in place of [Weights.Nodes].
	Nodes []NodeWeight `json:"nodes"`
}
