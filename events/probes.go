package events

import "github.com/ballast-lb/ballast/pkg/lbr"

// Probe asks agents to try upstreams until they pass a health check. It is safe to repeat.
type Probe struct {
	// Request is the sequence of the request that adds the upstreams. A later probe for it replaces this one.
	Request uint64 `json:"request"`
	// Check has its defaults filled in, but for a Host that is the upstream's address.
	Check lbr.HealthCheck `json:"check"`
	// Protocol is that of the request's definition, which agents may not serve yet. Empty means http1.
	Protocol lbr.Protocol `json:"protocol,omitempty"`
	// Upstreams is empty once the request no longer waits for any.
	Upstreams []lbr.Upstream `json:"upstreams,omitempty"`
	// For is how long agents go on trying.
	For lbr.Duration `json:"for"`
}

// EventType implements [Payload].
func (Probe) EventType() string { return "ballast.agent.probe.v1" }

// ProbeReport answers a [Probe]. The agent repeats it whenever it changes.
type ProbeReport struct {
	Agent   AgentKey `json:"agent"`
	Request uint64   `json:"request"`
	// Passed lists the addresses that have passed.
	Passed []string `json:"passed,omitempty"`
	// Faults says, for some of the other addresses, why the last try failed.
	Faults map[string]string `json:"faults,omitempty"`
}

// EventType implements [Payload].
func (ProbeReport) EventType() string { return "ballast.agent.probe.report.v1" }
