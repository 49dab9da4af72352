// Package sim runs the real picker and aggregator against simulated nodes and
// callers, beside other ways to balance. A run depends only on its seed.
package sim

import (
	"fmt"
	"time"
)

// A run is judged on the calls that start during the fault's minute, and on those of the two minutes after it.
const (
	faultStart = 30 * time.Second
	faultEnd   = faultStart + time.Minute
	afterTime  = 2 * time.Minute
)

// Timeouts are the callers' timeouts that every scenario runs at: a tight one, the library's default and the proxy's.
var Timeouts = []time.Duration{time.Second, 5 * time.Second, time.Minute}

// Scenario is a fleet, its callers and what goes wrong.
type Scenario struct {
	Name    string
	Timeout time.Duration

	fleet
	callers
	faults  []fault
	reports reportFaults

	// When the fault starts, one more node joins and node 0 leaves, if these are set.
	join, leave bool
	// weights has each node's static weight, or is nil for equal ones. When the fault starts, laterWeights replaces it if set.
	weights, laterWeights []int
	// watched is the node whose share of calls is followed.
	watched int
}

// fleet is the size and speed of a service.
type fleet struct {
	nodes   int
	workers int // calls that a node serves at once
	// service is the mean time to serve a call, and sigma that time's lognormal spread.
	service   time.Duration
	sigma     float64
	roundTrip time.Duration

	queueing queueing
	// queueLimit is where a fragile node crashes, and a bounded one answers 503.
	queueLimit int
	// quota, if positive, is the share of its capacity above which a node answers 429.
	quota float64
}

// queueing is what a node does with more calls than it has workers.
type queueing int

const (
	sturdy     queueing = iota // serves them in order, even those whose caller has left
	fragile                    // the same, but slows as its queue grows, and crashes at the limit
	bounded                    // the same as sturdy, but turns calls away at the limit
	skipping                   // skips the calls whose caller has left
	timeSliced                 // serves them all at once, each more slowly
)

// rateAt returns the calls a second that make up the given share of capacity.
func (f fleet) rateAt(load float64) float64 {
	return load * float64(f.nodes*f.workers) / f.service.Seconds()
}

// callers is where the calls come from.
type callers struct {
	clients int
	rate    float64 // calls a second, from all clients together
	// closedLoop callers each make one call after another, with a pause between, in place of the rate.
	closedLoop int
	pause      time.Duration
	coldStart  bool // there are no calls before the fault

	// burst more calls come at once, every burstEvery of the fault's minute.
	burst      int
	burstEvery time.Duration

	// The share impatient of callers hangs up after patience, if that is under the timeout.
	impatient float64
	patience  time.Duration
	retries   int  // how often a caller repeats a call that failed
	secondTry bool // the client tries another node after a refused connection, as the proxies do

	cheap    float64 // the share of calls that cost next to nothing
	longPoll float64 // the share of calls that a node answers only after up to 50 s
}

// reportFaults is what goes wrong between the clients and health-stats.
type reportFaults struct {
	from     time.Duration // when the delay and the loss begin
	delay    time.Duration // of reports
	loss     float64       // the share of reports and weights that are lost
	skew     time.Duration // each client's clock is off by up to this, either way
	statsDie time.Duration // when health-stats stops for good, unless zero
}

// At returns the scenario with the given timeout.
func (s Scenario) At(timeout time.Duration) Scenario {
	s.Timeout = timeout
	return s
}

// Find returns the scenario with a name such as "small/cascade" or "random/17".
func Find(name string) (Scenario, error) {
	var seed uint64
	if _, err := fmt.Sscanf(name, "random/%d", &seed); err == nil {
		return Generate(seed), nil
	}
	for _, scenario := range Catalog() {
		if scenario.Name == name {
			return scenario, nil
		}
	}
	return Scenario{}, fmt.Errorf("no scenario is named %q", name)
}
