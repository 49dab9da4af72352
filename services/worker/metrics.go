package worker

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/metrics"
)

// Metrics returns the worker's metrics. Its gauges are zero while it stands by.
func (w *Worker) Metrics() prometheus.Collector { return w.metrics.set }

type workerMetrics struct {
	set        metrics.Set
	leadership metrics.Leadership

	finished      map[lbr.State]prometheus.Counter
	durations     map[lbr.State]prometheus.Observer
	failedReverts prometheus.Counter

	pending prometheus.Gauge
	// oldest is a time and not an age, so that the age keeps growing while the worker is stuck.
	oldest   atomic.Pointer[time.Time]
	agents   map[events.Liveness]prometheus.Gauge
	unserved prometheus.Gauge
}

func newMetrics() *workerMetrics {
	set, states := metrics.NewSet(), []lbr.State{lbr.Success, lbr.Failed, lbr.Canceled, lbr.Invalid}
	m := &workerMetrics{
		set: set, leadership: set.Leadership("worker"),
		finished:      metrics.Counters(set, "requests_finished_total", "Requests by final state.", "state", states...),
		durations:     metrics.Timers(set, "request_duration_seconds", "Time from a request's acceptance to its stored result.", "state", states...),
		failedReverts: set.Counter("reverts_failed_total", "Requests that ended FAILED or CANCELED, and that some agent did not undo."),
		pending:       set.Gauge("requests_pending", "Requests with no result yet."),
		agents:        metrics.Gauges(set, "agents", "Known agents by liveness.", "liveness", events.Live, events.Leaving, events.Lost, events.Gone),
		unserved:      set.Gauge("groups_unserved", "Groups that have known agents, and no live one."),
	}
	set.GaugeFunc("oldest_pending_request_age_seconds", "The age of the oldest request with no result, or 0.", func() float64 {
		if oldest := m.oldest.Load(); oldest != nil && !oldest.IsZero() {
			return secondsSince(*oldest)
		}
		return 0
	})
	return m
}

// secondsSince takes a time from the NATS server's clock, which may be ahead.
func secondsSince(at time.Time) float64 { return max(time.Since(at).Seconds(), 0) }

func (m *workerMetrics) countResult(result lbr.Response, accepted time.Time) {
	m.finished[result.State].Inc()
	if !accepted.IsZero() {
		m.durations[result.State].Observe(secondsSince(accepted))
	}
	if result.Phase == lbr.PhaseRevertFailed || result.Phase == lbr.PhaseCancelFailed {
		m.failedReverts.Inc()
	}
}

// setGauges sets the gauges. Zero values clear them.
func (m *workerMetrics) setGauges(requests progress, fleet watchdog) {
	m.pending.Set(float64(len(requests.unfinished)))
	m.oldest.Store(new(requests.oldest()))

	counts, known, served := map[events.Liveness]int{}, map[string]bool{}, map[string]bool{}
	for key, seen := range fleet.agents {
		if seen.presence.Liveness == events.Live {
			served[key.Group] = true
		} else if seen.presence.Unlisted && seen.presence.Liveness != events.Lost {
			continue
		}
		counts[seen.presence.Liveness]++
		known[key.Group] = true
	}
	for liveness, gauge := range m.agents {
		gauge.Set(float64(counts[liveness]))
	}
	m.unserved.Set(float64(len(known) - len(served)))
}
