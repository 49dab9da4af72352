package health

import "time"

const (
	// steadyBand is how far latency may move and still count as unmoved.
	steadyBand = 0.1
	// longestDip is how long latency may fall and, if it comes back, count as unmoved.
	// A network's delay wobbles.
	longestDip = 2 * Period
	// lostThroughput is the share of throughput whose loss shows that shedding has bitten.
	lostThroughput = 0.15
	// variedTime outlasts a quick call from before a queue grew.
	variedTime = 2 * Period
	// pressTime is how long a node may stay above its target before it is cut harder.
	pressTime = 2 * time.Second
	// giveUpTime is how long any queue is given to shrink.
	giveUpTime = 10 * time.Second
)

// trial tests whether shedding helps. A node with a queue keeps its throughput when
// it is given less, and its latency falls. Behind a slow network it is the other
// way round.
type trial struct {
	peak       time.Duration // a latency that has not been much exceeded for steady
	steady     time.Duration
	dip        time.Duration // how long latency has now been well below peak
	throughput float64       // the highest during steady

	above time.Duration // time spent above the target, less time spent below
	// varied is time spent over budget with quick calls among the slow, less time spent otherwise.
	varied time.Duration
}

// fails takes in a reading of a limited node, and reports whether its delay is not a queue.
func (t *trial) fails(elapsed time.Duration, g *Gauge) bool {
	latency, throughput := g.latency, g.Throughput()
	aboveTarget := g.queue() > g.budget/2
	if aboveTarget {
		t.above += elapsed
	} else {
		t.above = max(t.above-elapsed, 0)
	}
	if t.varied += elapsed; aboveTarget || latency-g.base <= g.budget {
		t.varied = max(t.varied-2*elapsed, 0)
	}
	t.steady += elapsed
	if t.dip += elapsed; float64(latency) > (1-steadyBand)*float64(t.peak) {
		t.dip = 0
	}
	if !aboveTarget || t.dip > longestDip || float64(latency) > (1+steadyBand)*float64(t.peak) {
		t.peak, t.steady, t.dip, t.throughput = latency, 0, 0, 0
	}
	t.throughput = max(t.throughput, throughput)

	// Calls sent under the limit need a latency to come back.
	unmoved := t.dip == 0 && t.steady > latency+Period && throughput < (1-lostThroughput)*t.throughput
	// Latency that is too erratic to look steady is caught by the clock.
	return unmoved || t.varied > variedTime || t.above > giveUpTime+2*latency
}

func (t *trial) pressing() bool { return t.above > pressTime }
