package healthstats

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/services/internal/metrics"
)

// Metrics returns the process's metrics. Its gauges are zero while it stands by.
func (h *HealthStats) Metrics() prometheus.Collector { return h.metrics.set }

type dropCause string

const (
	malformed      dropCause = "malformed"
	late           dropCause = "late"
	repeated       dropCause = "repeated"
	unknownService dropCause = "unknown_service"
	unknownNode    dropCause = "unknown_node"
	// expired reports left the stream before they were read.
	expired dropCause = "expired"
)

type statsMetrics struct {
	set        metrics.Set
	leadership metrics.Leadership

	pooled, published                      prometheus.Counter
	dropped                                map[dropCause]prometheus.Counter
	active, capped, holding, failing, shed prometheus.Gauge
	states                                 map[events.NodeState]prometheus.Gauge
}

func newMetrics() *statsMetrics {
	set := metrics.NewSet()
	return &statsMetrics{
		set: set, leadership: set.Leadership("health-stats"),
		pooled: set.Counter("outcome_reports_pooled_total", "Reports of calls that counted towards weights."),
		dropped: metrics.Counters(set, "outcome_reports_dropped_total", "Reports of calls that were passed over.", "cause",
			malformed, late, repeated, unknownService, unknownNode, expired),
		published: set.Counter("weights_published_total", "Publications of a service's weights."),
		active:    set.Gauge("services_active", "Services whose calls were reported in the last 30 s."),
		capped:    set.Gauge("services_capped", "Services whose clients are told to refuse some calls."),
		holding:   set.Gauge("services_holding", "Services whose clients are holding calls back from overloaded nodes."),
		states: metrics.Gauges(set, "nodes_in_state", "Nodes that are not healthy, by the reason.", "state",
			events.NodeFailing, events.NodeSlow, events.NodeSilent, events.NodeFull, events.NodeReturning),
		failing: set.Gauge("services_failing", "Services where most recent calls failed."),
		shed:    set.Gauge("nodes_shed", "Nodes with under a tenth of the share that their static weight gives them."),
	}
}

func (m *statsMetrics) countReport(err error) {
	switch {
	case err == nil:
		m.pooled.Inc()
	case errors.Is(err, aggregate.ErrLate):
		m.dropped[late].Inc()
	case errors.Is(err, aggregate.ErrRepeated):
		m.dropped[repeated].Inc()
	case errors.Is(err, errUnknownService):
		m.dropped[unknownService].Inc()
	case errors.Is(err, aggregate.ErrUnknownNode):
		m.dropped[unknownNode].Inc()
	default:
		m.dropped[malformed].Inc()
	}
}

func (m *statsMetrics) show(c totals) {
	m.active.Set(float64(c.active))
	m.capped.Set(float64(c.capped))
	m.failing.Set(float64(c.failing))
	m.shed.Set(float64(c.shed))
	m.holding.Set(float64(c.holding))
	for state, gauge := range m.states {
		gauge.Set(float64(c.states[state]))
	}
}

// totals sums up the weights that were last published.
type totals struct {
	active, capped, holding, failing, shed int
	states                                 map[events.NodeState]int
}

func (ps *pools) totals() totals {
	const shedBelow = 0.1
	ps.mu.Lock()
	defer ps.mu.Unlock()
	c := totals{active: len(ps.active), states: map[events.NodeState]int{}}
	for _, p := range ps.active {
		if p.published.Cap != nil {
			c.capped++
		}
		if p.published.Holding {
			c.holding++
		}
		// Weights are relative, so they look sound when every node fails.
		successesOverFailures := 0.0
		for _, share := range health.Shares(p.published.Nodes) {
			if share < shedBelow {
				c.shed++
			}
		}
		for _, node := range p.published.Nodes {
			c.states[node.State]++
			if node.SuccessRate != nil {
				successesOverFailures += node.CallsPerSecond * (2**node.SuccessRate - 1)
			}
		}
		if successesOverFailures < 0 {
			c.failing++
		}
	}
	return c
}
