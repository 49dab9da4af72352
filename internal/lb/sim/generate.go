package sim

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"time"
)

// generator draws the parts of a random scenario.
type generator struct {
	*rand.Rand
	Scenario
	load float64
}

// Generate returns a random fleet, callers and faults. They depend only on the seed, so any
// range of seeds that nobody has looked at is a set that the policy was not tuned on.
func Generate(seed uint64) Scenario {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	g.Name = fmt.Sprint("random/", seed)
	g.drawFleet()
	g.drawCallers()
	g.drawFault()
	if g.chance(0.3) {
		g.drawFault()
	}
	g.drawReports()
	return g.Scenario
}

func (g *generator) chance(p float64) bool            { return g.Float64() < p }
func (g *generator) within(low, high float64) float64 { return low + (high-low)*g.Float64() }
func (g *generator) oneOf(values ...int) int          { return values[g.IntN(len(values))] }

// scale is as likely to return a value of any order of magnitude within the range.
func (g *generator) scale(low, high float64) float64 { return low * math.Pow(high/low, g.Float64()) }

func (g *generator) duration(low, high time.Duration) time.Duration {
	return time.Duration(g.scale(float64(low), float64(high)))
}

func (g *generator) drawFleet() {
	// Fewer calls would be mostly noise, and more would only take longer to simulate.
	const minRate, maxRate = 20, 300
	for g.rate < minRate || g.rate > maxRate {
		g.nodes, g.workers = g.oneOf(2, 2, 3, 3, 3, 4, 5, 6, 8, 12, 20), g.oneOf(1, 2, 4, 8, 16)
		g.service, g.load = g.duration(5*ms, 400*ms), g.within(0.2, 0.92)
		g.rate = g.rateAt(g.load)
	}
	g.sigma, g.roundTrip = g.within(0.2, 1), g.duration(ms/2, 10*ms)
	g.queueing = []queueing{sturdy, sturdy, sturdy, fragile, fragile, fragile, fragile, bounded, skipping, timeSliced}[g.IntN(10)]
	g.queueLimit = 20 + int(float64(g.workers)*g.within(10, 40))
	if g.chance(0.08) {
		g.quota = g.load * g.within(1.05, 1.6)
	}
	if g.chance(0.2) {
		g.faults = append(g.faults, always(g.IntN(g.nodes), condition{slowdown: g.within(1, min(1/g.load, 4))}))
	}
	if g.chance(0.15) {
		far := condition{delay: g.duration(10*ms, 150*ms)}
		for node := 1; node < g.nodes; node += 2 {
			g.faults = append(g.faults, always(node, far))
		}
	}
	if g.chance(0.2) {
		g.faults = append(g.faults, always(everyNode, condition{errors: g.scale(0.001, 0.05)}))
	}
}

func (g *generator) drawCallers() {
	g.clients, g.secondTry = g.oneOf(1, 1, 2, 4, 10, 50, crowd), g.chance(0.5)
	if g.chance(0.15) {
		g.pause = g.duration(g.service, 20*g.service)
		g.closedLoop = int(math.Ceil(g.rate * (g.pause + g.service + g.roundTrip).Seconds()))
	}
	if g.chance(0.3) {
		g.impatient, g.patience = min(g.within(0.1, 2), 1), g.duration(max(500*ms, 4*g.service), 10*time.Second)
	}
	if g.chance(0.25) {
		g.retries = g.oneOf(1, 2, 3)
	}
	if g.chance(0.15) {
		g.burst, g.burstEvery = int(g.rate*g.within(0.2, 2)), g.duration(5*time.Second, 30*time.Second)
	}
	if g.chance(0.1) {
		g.longPoll = g.scale(0.005, 0.2)
	}
	if g.chance(0.15) {
		g.cheap = 0.2
	}
}

func (g *generator) drawFault() {
	length := min(g.duration(5*time.Second, 2*time.Minute), time.Minute)
	from := time.Duration(g.Float64() * float64(time.Minute-length))
	var drawn []fault
	if g.chance(0.6) {
		c, sick := g.nodeCondition(), 1
		if g.chance(0.25) {
			sick += g.IntN(g.nodes - 1)
		}
		for _, node := range g.Perm(g.nodes)[:sick] {
			drawn = append(drawn, always(node, c))
		}
	} else {
		drawn = append(drawn, g.sharedFault())
	}
	period := g.duration(2*time.Second, 20*time.Second)
	flaps := g.chance(0.12)
	for _, f := range drawn {
		if flaps {
			f = f.pulsed(period/2, period)
		}
		g.faults = append(g.faults, f.between(from, from+length))
	}
}

func (g *generator) nodeCondition() condition {
	status := g.oneOf(http.StatusInternalServerError, http.StatusTooManyRequests, http.StatusBadRequest)
	conditions := []condition{
		{down: true},
		{down: true},
		{hung: true},
		{paused: true},
		{errors: g.scale(0.05, 1)},
		{hangs: g.scale(0.05, 0.8)},
		{rejects: min(g.within(0.2, 1.5), 1), status: status},
		{slowdown: g.scale(1.5, 10)},
		{slowdown: g.scale(1.5, 10)},
		{delay: g.duration(50*ms, 2*time.Second)},
		{cutOff: g.within(0.1, 0.6)},
	}
	return conditions[g.IntN(len(conditions))]
}

func (g *generator) sharedFault() fault {
	peak, period := g.duration(100*ms, 8*time.Second), g.duration(5*time.Second, time.Minute)
	switch g.IntN(11) {
	case 0, 1:
		return always(everyNode, condition{slowdown: g.within(1.2, 3)})
	case 2:
		return always(everyNode, condition{dependency: peak})
	case 3:
		return varying(func(since time.Duration) condition { return condition{dependency: swing(since, period, peak)} })
	case 4:
		return varying(func(since time.Duration) condition { return condition{delay: ramp(since, period, peak/2)} })
	case 5:
		return always(everyNode, condition{hangs: g.scale(0.01, 0.5)})
	case 6:
		return always(everyNode, condition{slowShare: g.scale(0.002, 0.05), slowTime: g.duration(time.Second, 30*time.Second)})
	case 7:
		return always(everyNode, condition{errors: g.scale(0.02, 0.8)})
	case 8:
		return pauses(g.nodes, g.duration(200*ms, 3*time.Second), g.duration(10*time.Second, time.Minute))
	case 9:
		return always(everyNode, condition{paused: true}).pulsed(g.duration(time.Second, 10*time.Second), time.Minute)
	default:
		g.join, g.leave = true, g.chance(0.5)
		return warmUp(g.nodes, g.scale(2, 10))
	}
}

func (g *generator) drawReports() {
	if g.chance(0.1) {
		g.reports.delay = g.duration(500*ms, 5*time.Second)
	}
	if g.chance(0.1) {
		g.reports.loss = g.within(0.1, 0.9)
	}
	if g.chance(0.5) {
		g.reports.from = faultStart
	}
	if g.chance(0.15) {
		g.reports.skew = g.duration(time.Second, time.Hour)
	}
	if g.chance(0.1) {
		g.reports.statsDie = faultStart + g.duration(time.Second, time.Minute)
	}
}
