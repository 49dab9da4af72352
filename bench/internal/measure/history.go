package measure

import (
	"math"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/figure"
)

type outcome struct {
	node      string
	succeeded bool
	latency   time.Duration
}

// history holds a scenario's calls, one for each [callPeriod].
type history []outcome

func (h history) between(from, to time.Duration) history { return h[from/callPeriod : to/callPeriod] }

func (h history) percent(counts func(outcome) bool) float64 {
	count := 0
	for _, o := range h {
		if counts(o) {
			count++
		}
	}
	return 100 * float64(count) / float64(len(h))
}

func (h history) successPercent() float64 {
	return h.percent(func(o outcome) bool { return o.succeeded })
}

// p99 counts failed calls too, or timeouts would not show.
func (h history) p99() float64 {
	latencies := make([]float64, len(h))
	for i, o := range h {
		latencies[i] = milliseconds(o.latency)
	}
	return figure.Percentile(latencies, 99)
}

// recovery returns the seconds from the fault's end to the start of the first second in
// which the node serves four fifths of an even share. It is infinite if there is none.
func (h history) recovery(node string, faultEnd time.Duration) float64 {
	served := func(o outcome) bool { return o.succeeded && o.node == node }
	for at := faultEnd; at+time.Second <= scenarioEnd; at += 100 * time.Millisecond {
		if h.between(at, at+time.Second).percent(served) >= 80.0/nodesPerSide {
			return (at - faultEnd).Seconds()
		}
	}
	return math.Inf(1)
}
