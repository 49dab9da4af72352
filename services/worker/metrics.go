package worker

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/metrics"
	"github.com/ballast-lb/ballast/services/worker/internal/machine"
)

// Metrics returns the worker's metrics. Its gauges are zero while it stands by.
func (w *Worker) Metrics() prometheus.Collector { return w.metrics.set }

type workerMetrics struct {
	set        metrics.Set
	leadership metrics.Leadership

	finished      map[lbr.State]prometheus.Counter
	durations     map[lbr.State]prometheus.Observer
	failedReverts prometheus.Counter
	failedChecks  prometheus.Counter
	rollouts      map[rolloutOutcome]prometheus.Counter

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
		failedChecks:  set.Counter("health_checks_failed_total", "Requests that ended FAILED because an upstream did not pass its health check in time."),
		rollouts: metrics.Counters(set, "rollouts_finished_total", "Rollouts by how they ended.", "outcome",
			rolloutPassed, rolloutUnjudged, rolloutSkipped, rolloutFailed, rolloutCanceled),
		pending:  set.Gauge("requests_pending", "Requests with no result yet."),
		agents:   metrics.Gauges(set, "agents", "Known agents by liveness.", "liveness", events.Live, events.Leaving, events.Lost, events.Gone),
		unserved: set.Gauge("groups_unserved", "Groups that have known agents, and no live one."),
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
	if machine.FailedHealthCheck(result) {
		m.failedChecks.Inc()
	}
	if len(result.Rollout) > 0 {
		m.rollouts[outcomeOfRollout(result)].Inc()
	}
}

// rolloutOutcome is how a rollout ended. The first three took effect.
type rolloutOutcome string

const (
	rolloutPassed   rolloutOutcome = "passed"
	rolloutUnjudged rolloutOutcome = "unjudged"
	rolloutSkipped  rolloutOutcome = "skipped"
	rolloutFailed   rolloutOutcome = "failed"
	rolloutCanceled rolloutOutcome = "canceled"
)

func outcomeOfRollout(result lbr.Response) rolloutOutcome {
	switch last := result.Rollout[len(result.Rollout)-1]; {
	case result.State == lbr.Canceled:
		return rolloutCanceled
	case result.State != lbr.Success:
		return rolloutFailed
	case last.State == lbr.StepPassed:
		return rolloutPassed
	case last.State == lbr.StepUnjudged:
		return rolloutUnjudged
	default:
		return rolloutSkipped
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
