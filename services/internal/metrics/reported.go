package metrics

import (
	"strings"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

// Reported is a gauge with one label, whose series are replaced all at once.
type Reported struct {
	desc   *prometheus.Desc
	values *atomic.Pointer[map[string]float64]
}

// Reported adds a gauge that has no series yet.
func (s Set) Reported(name, help, label string) Reported {
	r := Reported{prometheus.NewDesc(prometheus.BuildFQName(namespace, "", name), help, []string{label}, nil), new(atomic.Pointer[map[string]float64])}
	r.Replace(nil)
	s.MustRegister(r)
	return r
}

// Replace sets the series, by their label's value. The caller must not change the map afterwards.
func (r Reported) Replace(values map[string]float64) { r.values.Store(&values) }

// Describe implements [prometheus.Collector].
func (r Reported) Describe(descs chan<- *prometheus.Desc) { descs <- r.desc }

// Collect implements [prometheus.Collector].
func (r Reported) Collect(metrics chan<- prometheus.Metric) {
	for label, value := range *r.values.Load() {
		metrics <- prometheus.MustNewConstMetric(r.desc, prometheus.GaugeValue, value, strings.ToValidUTF8(label, "?"))
	}
}
