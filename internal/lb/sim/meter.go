package sim

import (
	"math"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// slotWidth is the resolution of the times to shed and to recover.
const slotWidth = 100 * time.Millisecond

// Result describes the calls that started during the fault. Shares are in percent.
type Result struct {
	// Success counts a refused call as failed.
	Success, Refused float64
	// Share is the part of the calls sent that went to the watched node.
	Share float64
	// Uneven is the part of the stretches of four calls a node in which some node got under three.
	Uneven float64
	// P99 is in milliseconds, over successes and timeouts.
	P99 float64
	// Shed is the seconds until the watched node has at most a tenth of its fair
	// share, over both the next second and the next five. Recover is the seconds
	// from the fault's end until it has at least four fifths. Never is +Inf.
	Shed, Recover float64
	// Timeline covers the whole run, a second at a time.
	Timeline []Second
}

// Second describes the calls that started in one second, in percent.
type Second struct{ Success, Share float64 }

type slot struct{ offered, sent, watched, succeeded int }

func (s slot) success() float64 { return percent(s.succeeded, s.offered) }
func (s slot) share() float64   { return percent(s.watched, s.sent) }

func percent(part, whole int) float64 { return 100 * float64(part) / float64(max(whole, 1)) }

// meter counts calls by the time they started.
type meter struct {
	end       time.Duration
	watched   int
	slots     []slot
	latencies []time.Duration
	picks     []int // the node of each call sent during the fault
}

func newMeter(end time.Duration, watched int) meter {
	return meter{end: end, watched: watched, slots: make([]slot, end/slotWidth+1)}
}

func (m *meter) at(t time.Duration) *slot { return &m.slots[min(t, m.end)/slotWidth] }

func (m *meter) refuse(now time.Duration) { m.at(now).offered++ }

func (m *meter) send(c *call) {
	s := m.at(c.started)
	s.offered++
	s.sent++
	if c.node == m.watched {
		s.watched++
	}
	if during(c.started) {
		m.picks = append(m.picks, c.node)
	}
}

func (m *meter) finish(c *call, outcome health.Outcome, latency time.Duration) {
	if outcome == health.Success {
		m.at(c.started).succeeded++
	}
	if outcome != health.Failure && during(c.started) {
		m.latencies = append(m.latencies, latency)
	}
}

func (m *meter) sum(from, length time.Duration) slot {
	var sum slot
	for _, s := range m.slots[from/slotWidth : (from+length)/slotWidth] {
		sum = slot{sum.offered + s.offered, sum.sent + s.sent, sum.watched + s.watched, sum.succeeded + s.succeeded}
	}
	return sum
}

// until returns the seconds after from at which the watched node's share first passes the test.
func (m *meter) until(from, to time.Duration, test func(share float64) bool) float64 {
	const short, long = time.Second, 5 * time.Second
	for t := from; t+long <= to; t += slotWidth {
		if test(m.sum(t, short).share()) && test(m.sum(t, long).share()) {
			return (t - from).Seconds()
		}
	}
	return math.Inf(1)
}

// uneven returns [Result.Uneven].
func (m *meter) uneven(members []int) float64 {
	const turns = 4
	stretches, uneven := 0, 0
	for stretch := range slices.Chunk(m.picks, turns*len(members)) {
		if len(stretch) < turns*len(members) {
			break
		}
		calls := make([]int, slices.Max(members)+1)
		for _, node := range stretch {
			calls[node]++
		}
		stretches++
		if slices.ContainsFunc(members, func(node int) bool { return calls[node] < turns-1 }) {
			uneven++
		}
	}
	return percent(uneven, stretches)
}

func (m *meter) result(members []int) Result {
	fair, all := percent(1, len(members)), m.sum(faultStart, faultEnd-faultStart)
	r := Result{
		Success: all.success(),
		Refused: percent(all.offered-all.sent, all.offered),
		Share:   all.share(),
		Uneven:  m.uneven(members),
		Shed:    m.until(faultStart, faultEnd, func(share float64) bool { return share <= 0.1*fair }),
		Recover: m.until(faultEnd, m.end, func(share float64) bool { return share >= 0.8*fair }),
	}
	if len(m.latencies) > 0 {
		slices.Sort(m.latencies)
		r.P99 = health.Milliseconds(m.latencies[len(m.latencies)*99/100])
	}
	// The last two seconds hold calls that were still open when the run ended.
	for t := time.Duration(0); t+2*time.Second <= m.end; t += time.Second {
		second := m.sum(t, time.Second)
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
		mean.Refused += r.Refused / count
		mean.Share += r.Share / count
		mean.Uneven += r.Uneven / count
		mean.P99 += r.P99 / count
		mean.Shed += r.Shed / count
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
