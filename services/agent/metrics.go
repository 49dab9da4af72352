package agent

import (
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/builtin"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
	"github.com/ballast-lb/ballast/services/internal/metrics"
)

// Metrics returns the agent's metrics, which are the same for every driver.
func (a *Agent) Metrics() prometheus.Collector { return a.metrics.set }

// otherStep labels a refusal for which the driver names no step.
const otherStep driver.Step = "other"

type agentMetrics struct {
	set metrics.Set

	applies             prometheus.Observer
	refusals            map[driver.Step]prometheus.Counter
	reloads             map[string]prometheus.Counter
	unsent              prometheus.Counter
	unsaved, weightsAge prometheus.Gauge
	held                prometheus.Gauge
	calls               map[builtin.Result]prometheus.Counter

	certificateExpiries metrics.Reported
	certificateProblems prometheus.Gauge
}

func newMetrics() *agentMetrics {
	set := metrics.NewSet()
	return &agentMetrics{
		set:     set,
		applies: set.Timer("agent_apply_duration_seconds", "Time that the load balancer took over a batch of changes."),
		refusals: metrics.Counters(set, "agent_refusals_total", "Changes that the load balancer refused, each attempt counted.", "step",
			driver.StepTemplate, driver.StepRender, driver.StepCheck, driver.StepReload, otherStep),
		reloads:    metrics.Counters(set, "agent_reloads_total", "Reloads of nginx, HAProxy or the command driver's proxy.", "result", "ok", "failed"),
		unsent:     set.Counter("agent_reports_dropped_total", "Answers to the worker that could not be sent."),
		unsaved:    set.Gauge("agent_unsaved", "1 while the agent cannot save what it serves."),
		weightsAge: set.Gauge("agent_weights_age_seconds", "The age of the oldest weights that a recent call used."),
		held:       set.Gauge("proxy_calls_held", "Calls that the builtin proxy is holding back from overloaded nodes."),
		calls:      metrics.Counters(set, "proxy_calls_total", "Calls to the builtin proxy.", "outcome", builtin.Results...),

		certificateExpiries: set.Reported("proxy_certificate_expiry_timestamp_seconds", "When each certificate in use expires.", "certificate"),
		certificateProblems: set.Gauge("proxy_certificate_problems", "Pairs in the folder of certificates that are broken, out of date or refused by the proxy."),
	}
}

func (m *agentMetrics) addGauges(a *Agent) {
	m.set.CounterFunc("proxy_access_log_dropped_total", "Lines that the access log's file was too slow or too full to take.", a.droppedAccessLines)
	m.set.Flag("agent_joined", "1 while the agent receives the worker's commands.", a.joined.Load)
	m.set.Flag("agent_proxy_down", "1 while the agent's nginx or HAProxy does not run.", func() bool { return a.checkProxy() != nil })
	m.set.GaugeFunc("agent_services_behind", "Services with a change that the agent does not yet serve.", func() float64 {
		behind, _ := a.applier.lag.measure(time.Now())
		return float64(behind)
	})
	m.set.GaugeFunc("agent_lag_seconds", "The age of the oldest change that the agent does not yet serve, or 0.", func() float64 {
		_, age := a.applier.lag.measure(time.Now())
		return age.Seconds()
	})
}

func (m *agentMetrics) countRefusal(err error) {
	step := otherStep
	if fault, ok := errors.AsType[*driver.Error](err); ok && m.refusals[fault.Step] != nil {
		step = fault.Step
	}
	m.refusals[step].Inc()
}

func (m *agentMetrics) countReload(err error) {
	if err != nil {
		m.reloads["failed"].Inc()
	} else {
		m.reloads["ok"].Inc()
	}
}

func (m *agentMetrics) countCall(result builtin.Result) { m.calls[result].Inc() }

func (m *agentMetrics) setCertificates(served certs.Set, problems int, refusal error) {
	expiries := map[string]float64{}
	for _, c := range served.InUse() {
		expiries[c.Name] = float64(c.Expiry().Unix())
	}
	m.certificateExpiries.Replace(expiries)
	if refusal != nil {
		problems++
	}
	m.certificateProblems.Set(float64(problems))
}

func (m *agentMetrics) setUnsaved(err error) {
	if err != nil {
		m.unsaved.Set(1)
	} else {
		m.unsaved.Set(0)
	}
}
