package healthstats

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/services/internal/metrics"
)

// Metrics returns the process's metrics. Its gauges are zero while it stands by.
func (h *HealthStats) Metrics() prometheus.Collector { return h.meters.set }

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

type meters struct {
	set        metrics.Set
	leadership metrics.Leadership

	pooled, published             prometheus.Counter
	dropped                       map[dropCause]prometheus.Counter
	active, capped, failing, shed prometheus.Gauge
}

func newMeters() *meters {
	set := metrics.NewSet()
	return &meters{
		set: set, leadership: set.Leadership("health-stats"),
		pooled: set.Counter("outcome_reports_pooled_total", "Reports of calls that counted towards weights."),
		dropped: metrics.Counters(set, "outcome_reports_dropped_total", "Reports of calls that were passed over.", "cause",
			malformed, late, repeated, unknownService, unknownNode, expired),
		published: set.Counter("weights_published_total", "Publications of a service's weights."),
		active:    set.Gauge("services_active", "Services whose calls were reported in the last 30 s."),
		capped:    set.Gauge("services_capped", "Services whose clients are told to refuse some calls."),
		failing:   set.Gauge("services_failing", "Services where most recent calls failed."),
		shed:      set.Gauge("nodes_shed", "Nodes with under a tenth of an even share."),
	}
}

func (m *meters) countReport(err error) {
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

func (m *meters) show(c census) {
	m.active.Set(float64(c.active))
	m.capped.Set(float64(c.capped))
	m.failing.Set(float64(c.failing))
	m.shed.Set(float64(c.shed))
}

// census sums up the weights that were last published.
type census struct{ active, capped, failing, shed int }

func (ps *pools) census() census {
	const shedBelow = 0.1
	ps.mu.Lock()
	defer ps.mu.Unlock()
	c := census{active: len(ps.active)}
	for _, p := range ps.active {
		if p.published.Cap != nil {
			c.capped++
		}
		// Weights are relative, so they look sound when every node fails.
		successesOverFailures := 0.0
		for _, node := range p.published.Nodes {
			if node.SuccessRate != nil {
				successesOverFailures += node.CallsPerSecond * (2**node.SuccessRate - 1)
			}
			if node.Weight*float64(len(p.published.Nodes)) < shedBelow {
				c.shed++
			}
		}
		if successesOverFailures < 0 {
			c.failing++
		}
	}
	return c
}
