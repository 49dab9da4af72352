// Package metrics makes a service's Prometheus metrics.
//
// A label's values are listed when its metric is made. So every series exists
// from the start, no input can add one, and counting needs no label lookup.
// The exception is [Reported], whose values come from the operator's own files.
package metrics

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

const namespace = "ballast"

// seconds are histogram buckets, from one synced write up to a request that waits through several timeouts.
var seconds = []float64{0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300}

// Set is the metrics of one service, and a [prometheus.Collector] of them.
type Set struct{ *prometheus.Registry }

// NewSet returns a set with no metrics.
func NewSet() Set { return Set{prometheus.NewRegistry()} }

// Counter adds a counter.
func (s Set) Counter(name, help string) prometheus.Counter {
	return promauto.With(s).NewCounter(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help})
}

// CounterFunc adds a counter that is read at each scrape, from any goroutine.
func (s Set) CounterFunc(name, help string, read func() float64) {
	promauto.With(s).NewCounterFunc(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help}, read)
}

// Gauge adds a gauge.
func (s Set) Gauge(name, help string) prometheus.Gauge {
	return promauto.With(s).NewGauge(prometheus.GaugeOpts{Namespace: namespace, Name: name, Help: help})
}

// GaugeFunc adds a gauge that is read at each scrape, from any goroutine.
func (s Set) GaugeFunc(name, help string, read func() float64) {
	promauto.With(s).NewGaugeFunc(prometheus.GaugeOpts{Namespace: namespace, Name: name, Help: help}, read)
}

// Flag adds a gauge that is 1 while the condition holds.
func (s Set) Flag(name, help string, holds func() bool) {
	s.GaugeFunc(name, help, func() float64 {
		if holds() {
			return 1
		}
		return 0
	})
}

// Timer adds a histogram of seconds.
func (s Set) Timer(name, help string) prometheus.Observer {
	return promauto.With(s).NewHistogram(prometheus.HistogramOpts{Namespace: namespace, Name: name, Help: help, Buckets: seconds})
}

// Counters adds a counter with one label.
func Counters[Value ~string](s Set, name, help, label string, values ...Value) map[Value]prometheus.Counter {
	vec := promauto.With(s).NewCounterVec(prometheus.CounterOpts{Namespace: namespace, Name: name, Help: help}, []string{label})
	return series(vec.WithLabelValues, values)
}

// Gauges adds a gauge with one label.
func Gauges[Value ~string](s Set, name, help, label string, values ...Value) map[Value]prometheus.Gauge {
	vec := promauto.With(s).NewGaugeVec(prometheus.GaugeOpts{Namespace: namespace, Name: name, Help: help}, []string{label})
	return series(vec.WithLabelValues, values)
}

// Timers adds a histogram of seconds with one label.
func Timers[Value ~string](s Set, name, help, label string, values ...Value) map[Value]prometheus.Observer {
	vec := promauto.With(s).NewHistogramVec(prometheus.HistogramOpts{Namespace: namespace, Name: name, Help: help, Buckets: seconds}, []string{label})
	return series(vec.WithLabelValues, values)
}

func series[Value ~string, Series any](with func(...string) Series, values []Value) map[Value]Series {
	all := make(map[Value]Series, len(values))
	for _, value := range values {
		all[value] = with(string(value))
	}
	return all
}

// Leadership is the metrics of a leader election.
type Leadership struct {
	leading prometheus.Gauge
	terms   prometheus.Counter
}

// Leadership adds the metrics of a role.
func (s Set) Leadership(component string) Leadership {
	// Only a constant label lets two services in one registry share a name.
	labelled := promauto.With(prometheus.WrapRegistererWith(prometheus.Labels{"component": component}, s))
	return Leadership{
		leading: labelled.NewGauge(prometheus.GaugeOpts{Namespace: namespace, Name: "leader", Help: "1 while this process leads."}),
		terms: labelled.NewCounter(prometheus.CounterOpts{
			Namespace: namespace, Name: "leader_terms_total", Help: "How often this process has taken the lead.",
		}),
	}
}

// Begin marks a term, until end is called.
func (l Leadership) Begin() (end func()) {
	l.terms.Inc()
	l.leading.Set(1)
	return func() { l.leading.Set(0) }
}
