package sim

import (
	"math"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// slotWidth is the resolution of the time to recover.
const slotWidth = 100 * time.Millisecond

// Result describes a run. Shares are in percent, and a call that its caller repeats counts once.
type Result struct {
	// Success is over the calls that started during the fault's minute, and After over those of the time after it.
	Success, After float64
	// Unsent is the share of attempts, over both times, that a client refused or held until their caller left.
	Unsent float64
	// Share is the part of the calls sent during the fault that went to the watched node.
	Share float64
	// P99 is in milliseconds, over the successes and the callers who gave up during the fault.
	P99 float64
	// Recover is the seconds from the fault's end until the watched node has four fifths
	// of an even share, over both the next second and the next five. Never is +Inf.
	Recover float64
	// Timeline covers the whole run, a second at a time.
	Timeline []Second
}

// Second describes the calls that started in one second, in percent.
type Second struct{ Success, Share float64 }

type slot struct{ offered, succeeded, sent, unsent, watched int }

// success counts a time with no calls as one with no success, as when closed-loop callers are all stuck.
func (s slot) success() float64 { return percent(s.succeeded, s.offered) }
func (s slot) share() float64   { return percent(s.watched, s.sent) }

func percent(part, whole int) float64 { return 100 * float64(part) / float64(max(whole, 1)) }

// meter counts calls by the time they started.
type meter struct {
	end       time.Duration
	watched   int
	slots     []slot
	open      int // of the calls that started before end
	latencies []time.Duration
}

func newMeter(end time.Duration, watched int) meter {
	return meter{end: end, watched: watched, slots: make([]slot, end/slotWidth+1)}
}

func (m *meter) at(t time.Duration) *slot { return &m.slots[min(t, m.end)/slotWidth] }

func (m *meter) begin(c *call) {
	m.at(c.first).offered++
	if c.first < m.end {
		m.open++
	}
}

func (m *meter) refuse(c *call) { m.at(c.started).unsent++ }

func (m *meter) send(c *call) {
	s := m.at(c.started)
	s.sent++
	if c.node == m.watched {
		s.watched++
	}
}

// wait records how long a caller has waited.
func (m *meter) wait(c *call, now time.Duration) {
	if faultStart <= c.started && c.started < faultEnd {
		m.latencies = append(m.latencies, now-c.started)
	}
}

func (m *meter) finish(c *call, succeeded bool, now time.Duration) {
	if c.first < m.end {
		m.open--
	}
	if succeeded {
		m.at(c.first).succeeded++
		m.wait(c, now)
	}
}

func (m *meter) sum(from, to time.Duration) slot {
	var sum slot
	for _, s := range m.slots[from/slotWidth : to/slotWidth] {
		sum = slot{sum.offered + s.offered, sum.succeeded + s.succeeded, sum.sent + s.sent, sum.unsent + s.unsent, sum.watched + s.watched}
	}
	return sum
}

func (m *meter) recovery(nodes int) float64 {
	const short, long = time.Second, 5 * time.Second
	back := 0.8 * percent(1, nodes)
	for t := faultEnd; t+long <= m.end; t += slotWidth {
		if m.sum(t, t+short).share() >= back && m.sum(t, t+long).share() >= back {
			return (t - faultEnd).Seconds()
		}
	}
	return math.Inf(1)
}

func (m *meter) result(nodes int) Result {
	during, judged := m.sum(faultStart, faultEnd), m.sum(faultStart, m.end)
	r := Result{
		Success: during.success(),
		After:   m.sum(faultEnd, m.end).success(),
		Unsent:  percent(judged.unsent, judged.unsent+judged.sent),
		Share:   during.share(),
		Recover: m.recovery(nodes),
	}
	if len(m.latencies) > 0 {
		slices.Sort(m.latencies)
		r.P99 = health.Milliseconds(m.latencies[len(m.latencies)*99/100])
	}
	for t := time.Duration(0); t < m.end; t += time.Second {
		second := m.sum(t, t+time.Second)
		r.Timeline = append(r.Timeline, Second{Success: second.success(), Share: second.share()})
	}
	return r
}

// Mean runs a scenario with the seeds from 1 up, and returns the mean of each figure.
func Mean(scenario Scenario, algorithm Algorithm, seeds int) Result {
	var mean Result
	count := float64(seeds)
	for seed := range uint64(seeds) {
		r := Run(scenario, algorithm, seed+1)
		mean.Success += r.Success / count
		mean.After += r.After / count
		mean.Unsent += r.Unsent / count
		mean.Share += r.Share / count
		mean.P99 += r.P99 / count
		mean.Recover += r.Recover / count
		if mean.Timeline == nil {
			mean.Timeline = make([]Second, len(r.Timeline))
		}
		for i, second := range r.Timeline {
			mean.Timeline[i].Success += second.Success / count
			mean.Timeline[i].Share += second.Share / count
		}
	}
	return mean
}
