package sim

import (
	"strconv"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

// brokerDelay is how long a report or a set of weights takes to arrive when all is well.
const brokerDelay = 10 * time.Millisecond

// healthStats is the real aggregator behind a simulated broker.
type healthStats struct {
	*world
	service     *aggregate.Service
	subscribers []func(events.Weights)
	sent        int // reports
}

func startHealthStats(w *world) *healthStats {
	h := &healthStats{world: w}
	h.service = aggregate.New(h.clock(), health.Adaptive)
	w.every(health.Period, func() {
		if w.reports.statsDie > 0 && w.now > w.reports.statsDie {
			return
		}
		h.service.Tick(h.clock())
		weights := h.service.Weights()
		w.AfterFunc(brokerDelay, func() {
			for _, deliver := range h.subscribers {
				if !h.lost() {
					deliver(weights)
				}
			}
		})
	})
	return h
}

func (h *healthStats) clock() time.Time { return time.Unix(0, int64(h.now)) }

func (h *healthStats) lost() bool {
	return h.reports.loss > 0 && h.now >= h.reports.from && h.random.Float64() < h.reports.loss
}

// connect links one more client to health-stats.
func (h *healthStats) connect(summarize func() (events.Outcomes, bool), follow func(events.Weights)) {
	name, skew := strconv.Itoa(len(h.subscribers)), h.upTo(2*h.reports.skew)-h.reports.skew
	h.subscribers = append(h.subscribers, follow)
	h.every(health.Period, func() {
		summary, ok := summarize()
		if !ok || h.lost() {
			return
		}
		h.sent++
		from, delay := aggregate.Origin{Client: name, ID: strconv.Itoa(h.sent), Time: h.clock().Add(skew)}, brokerDelay
		if h.now >= h.reports.from {
			delay += h.reports.delay
		}
		// As in the real service, a report that is passed over is simply lost.
		h.AfterFunc(delay, func() { _ = h.service.AddSummary(h.clock(), from, summary) })
	})
}
