package sim

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

// brokerDelay is how long a report or a set of weights takes to arrive.
const brokerDelay = 10 * time.Millisecond

// healthStats is the real aggregator behind a simulated broker.
type healthStats struct {
	world       *world
	service     *aggregate.Service
	subscribers []func(events.Weights)
	reports     int
}

func startHealthStats(w *world) *healthStats {
	h := &healthStats{world: w}
	h.service = aggregate.New(h.now(), health.Adaptive)
	w.every(health.Period, func() {
		h.service.Tick(h.now())
		weights := h.service.Weights()
		w.after(brokerDelay, func(*world, *call) {
			for _, deliver := range h.subscribers {
				deliver(weights)
			}
		}, nil)
	})
	return h
}

func (h *healthStats) now() time.Time { return time.Unix(0, int64(h.world.now)) }

// report has add called when a report from the client arrives.
func (h *healthStats) report(client int, add func(aggregate.Origin) error) {
	h.reports++
	from := aggregate.Origin{Client: strconv.Itoa(client), ID: strconv.Itoa(h.reports), Time: h.now()}
	// As in the real service, a report that is passed over is simply lost.
	h.world.after(brokerDelay, func(*world, *call) { _ = add(from) }, nil)
}

// library is a client that uses the real balancer.
type library struct{ balancer *picker.Balancer }

func newLibrary(policy health.Policy) func(*world) client {
	return func(w *world) client {
		b := picker.New(nil, picker.Config{
			Policy:  policy,
			Timeout: w.Timeout,
			Clock:   func() time.Duration { return w.now },
			Random:  w.random,
		})
		if w.stats != nil {
			w.stats.connect(len(w.clients), b)
		}
		return library{b}
	}
}

func (h *healthStats) connect(client int, b *picker.Balancer) {
	h.subscribers = append(h.subscribers, func(weights events.Weights) { b.Follow(weights, brokerDelay) })
	h.world.every(health.Period, func() {
		if summary, ok := b.Summarize(); ok {
			h.report(client, func(from aggregate.Origin) error { return h.service.AddSummary(h.now(), from, summary) })
		}
	})
}

func (l library) setNodes(members []int) { l.balancer.SetNodes(addresses(members)) }

func (l library) pick(c *call) bool {
	var err error
	if c.ticket, err = l.balancer.Pick(); err != nil {
		return false
	}
	c.node = nodeAt(c.ticket.Node())
	return true
}

func (library) done(c *call, outcome health.Outcome) { c.ticket.Done(outcome) }

// follower is the simplest client of health-stats. It draws by the published
// weights, never refuses a call, and reports each one when it ends.
type follower struct {
	*world
	weights []events.NodeWeight
}

// newFollower makes followers that take up the latest weights once in the
// interval, or at once if it is zero.
func newFollower(interval time.Duration, convert func([]events.NodeWeight) []events.NodeWeight) func(*world) client {
	return func(w *world) client {
		f := &follower{world: w}
		var latest []events.NodeWeight
		takeUp := func() { f.weights = convert(latest) }
		w.stats.subscribers = append(w.stats.subscribers, func(weights events.Weights) {
			if latest = weights.Nodes; interval == 0 {
				takeUp()
			}
		})
		if interval > 0 {
			w.every(interval, takeUp)
		}
		return f
	}
}

func exact(weights []events.NodeWeight) []events.NodeWeight { return weights }

// whole returns the shares that result from rounding the weights to between 1 and 100.
func whole(weights []events.NodeWeight) []events.NodeWeight {
	highest, total := 0.0, 0.0
	for _, w := range weights {
		highest = max(highest, w.Weight)
	}
	rounded := slices.Clone(weights)
	for i := range rounded {
		rounded[i].Weight = max(math.Round(100*rounded[i].Weight/highest), 1)
		total += rounded[i].Weight
	}
	for i := range rounded {
		rounded[i].Weight /= total
	}
	return rounded
}

func (*follower) setNodes([]int) {}

func (f *follower) pick(c *call) bool {
	c.node = f.members[f.random.IntN(len(f.members))]
	rest := f.random.Float64()
	for _, w := range f.weights {
		if rest -= w.Weight; rest < 0 {
			c.node = nodeAt(w.Upstream)
			break
		}
	}
	return true
}

func (f *follower) done(c *call, outcome health.Outcome) {
	report := events.CallOutcome{
		Upstream:  strconv.Itoa(c.node),
		Outcome:   outcome.String(),
		LatencyMS: health.Milliseconds(f.now - c.started),
		TimeoutMS: health.Milliseconds(f.Timeout),
	}
	f.stats.report(c.client, func(from aggregate.Origin) error { return f.stats.service.AddCall(f.stats.now(), from, report) })
}
