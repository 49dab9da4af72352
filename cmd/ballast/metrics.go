package main

import (
	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
)

func newRegistry() *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collectors.NewBuildInfoCollector())
	return registry
}

// addReadinessMetric must be called after all checks have been added.
func (p *process) addReadinessMetric() {
	p.metrics.MustRegister(prometheus.NewGaugeFunc(
		prometheus.GaugeOpts{Name: "ballast_ready", Help: "1 while /readyz answers 200."},
		func() float64 { return oneIf(p.ready() == nil) }))
}

func (p *process) addConnectionMetrics(component string, conn *nats.Conn) {
	labels := prometheus.Labels{"component": component}
	p.metrics.MustRegister(
		prometheus.NewGaugeFunc(
			prometheus.GaugeOpts{Name: "ballast_nats_connected", Help: "1 while the service is connected to NATS.", ConstLabels: labels},
			func() float64 { return oneIf(conn.IsConnected()) }),
		prometheus.NewCounterFunc(
			prometheus.CounterOpts{Name: "ballast_nats_reconnects_total", Help: "How often the service has reconnected.", ConstLabels: labels},
			func() float64 { return float64(conn.Stats().Reconnects) }),
	)
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
