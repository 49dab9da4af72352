// Package sim runs the real balancer and aggregator against simulated nodes,
// beside other ways to balance. A run depends only on its seed.
package sim

import (
	"fmt"
	"time"
)

// Every scenario is judged on the calls that start between these times.
const (
	faultStart = 40 * time.Second
	faultEnd   = 100 * time.Second
)

// Setting is the size and speed of a fleet, which scenarios are scaled to.
type Setting struct {
	Name    string
	Nodes   int
	Workers int // calls that a node serves at once; the rest wait in line
	// Service is the mean time to serve a call, and Sigma that time's lognormal spread.
	Service   time.Duration
	Sigma     float64
	RoundTrip time.Duration
	Timeout   time.Duration
	Clients   int
	// Load is the usual rate of calls, as a share of capacity.
	Load float64
	// QuietRate is the calls a second of each client in a quiet crowd.
	QuietRate float64
	BigNodes  int
	// CrashQueue is the length of line at which a fragile node crashes.
	CrashQueue int
}

// Settings returns the six settings that the default policy was tuned on, and one that was
// drawn afterwards, each figure at random within their range. Whoever tunes on that one must replace it.
func Settings() []Setting {
	return []Setting{
		{
			Name: "small", Nodes: 3, Workers: 8, Service: 20 * time.Millisecond, Sigma: 0.5,
			RoundTrip: 2 * time.Millisecond, Timeout: time.Second,
			Clients: 4, Load: 1.0 / 3, QuietRate: 0.5, BigNodes: 20, CrashQueue: 300,
		},
		{
			Name: "wide", Nodes: 5, Workers: 10, Service: 35 * time.Millisecond, Sigma: 0.6,
			RoundTrip: 5 * time.Millisecond, Timeout: 1200 * time.Millisecond,
			Clients: 6, Load: 0.45, QuietRate: 0.7, BigNodes: 32, CrashQueue: 260,
		},
		{
			Name: "fast", Nodes: 4, Workers: 5, Service: 12 * time.Millisecond, Sigma: 0.45,
			RoundTrip: 3 * time.Millisecond, Timeout: 900 * time.Millisecond,
			Clients: 8, Load: 0.3, QuietRate: 0.6, BigNodes: 14, CrashQueue: 280,
		},
		{
			Name: "sparse", Nodes: 7, Workers: 5, Service: 22 * time.Millisecond, Sigma: 0.7,
			RoundTrip: 7 * time.Millisecond, Timeout: 1100 * time.Millisecond,
			Clients: 10, Load: 0.27, QuietRate: 0.8, BigNodes: 14, CrashQueue: 270,
		},
		{
			Name: "lean", Nodes: 8, Workers: 4, Service: 25 * time.Millisecond, Sigma: 0.55,
			RoundTrip: 8 * time.Millisecond, Timeout: 1400 * time.Millisecond,
			Clients: 9, Load: 0.41, QuietRate: 0.6, BigNodes: 19, CrashQueue: 250,
		},
		{
			Name: "slow", Nodes: 3, Workers: 4, Service: 40 * time.Millisecond, Sigma: 0.7,
			RoundTrip: 7 * time.Millisecond, Timeout: 1400 * time.Millisecond,
			Clients: 9, Load: 0.32, QuietRate: 0.6, BigNodes: 30, CrashQueue: 250,
		},
		{
			Name: "untuned", Nodes: 8, Workers: 10, Service: 22 * time.Millisecond, Sigma: 0.55,
			RoundTrip: 4 * time.Millisecond, Timeout: 1300 * time.Millisecond,
			Clients: 7, Load: 0.33, QuietRate: 0.8, BigNodes: 20, CrashQueue: 290,
		},
	}
}

// rateAt returns the calls a second that make up the given share of capacity.
func (s Setting) rateAt(load float64) float64 {
	return load * float64(s.Nodes*s.Workers) / s.Service.Seconds()
}

// condition is what ails a node at one moment. The zero value is good health.
type condition struct {
	down, hung bool
	errors     float64       // the share of calls that fail after being served
	rejects    float64       // the share of calls that fail at once
	slowdown   float64       // multiplies the service time, unless zero
	delay      time.Duration // adds to the round trip
	cutOff     float64       // the share of clients that cannot reach the node
	hiccups    float64       // the share of calls that a busy machine holds up
	spread     time.Duration // if positive, calls take any time up to this, evenly
	longPoll   time.Duration // how long the node holds the first call that it gets
}

// fault returns the condition of a node at a time.
type fault func(node int, now time.Duration) condition

// Scenario is a load and a fault in some setting.
type Scenario struct {
	Setting
	Name string
	// Watched is the node whose share of calls is followed.
	Watched int
	// Timed is set if the watched node should lose its calls and get them back.
	Timed bool

	rate    float64       // calls a second, from all clients together
	callers int           // if positive, so many make one call after another instead
	pause   time.Duration // between one caller's calls
	cold    bool          // there are no calls before the fault
	fault   fault
	fragile bool // a line slows a node down, and a long one crashes it
	mixed   bool // a fifth of the calls cost next to nothing
	// When the fault starts, one more node joins and node 0 leaves, if these are set.
	join, leave bool
}

// Find returns the scenario with a name such as "small/cascade".
func Find(name string) (Scenario, error) {
	for _, setting := range Settings() {
		for _, scenario := range setting.Scenarios() {
			if scenario.FullName() == name {
				return scenario, nil
			}
		}
	}
	return Scenario{}, fmt.Errorf("no scenario is named %q", name)
}

// FullName returns the names of the setting and the scenario, with a slash between.
func (s Scenario) FullName() string { return s.Setting.Name + "/" + s.Name }

// Scenarios returns every scenario in the setting.
func (s Setting) Scenarios() []Scenario {
	const crowd = 200
	quiet, many, single, big, erratic := s, s, s, s, s
	quiet.Clients, many.Clients, single.Clients = crowd, crowd, 1
	big.Nodes, big.Clients = s.BigNodes, s.BigNodes
	erratic.Service, erratic.Sigma, erratic.Workers = s.Timeout/3, 1, 1000
	roomy, local := s, single
	roomy.Workers = 10_000
	patient := roomy
	patient.Clients, patient.Timeout = 1, 5*s.Timeout
	crowded := roomy
	crowded.Clients = crowd
	local.Service, local.RoundTrip, local.Timeout = s.Service/50, s.RoundTrip/50, time.Minute
	usual, quietRate := s.rateAt(s.Load), crowd*s.QuietRate

	down, hang := onNode(0, condition{down: true}), onNode(0, condition{hung: true})
	flaky50, flaky10 := onNode(0, condition{errors: 0.5}), onNode(0, condition{errors: 0.1})
	cutOff, overload := onNode(0, condition{cutOff: 0.1}), onAll(condition{slowdown: 2})
	network := func(ms int) fault { return onAll(condition{delay: time.Duration(ms) * time.Millisecond}) }

	return []Scenario{
		{Setting: s, Name: "fine", rate: usual, fault: none},
		{Setting: s, Name: "down", rate: usual, fault: down, Timed: true},
		{Setting: s, Name: "hang", rate: usual, fault: hang, Timed: true},
		{Setting: s, Name: "flaky50", rate: usual, fault: flaky50, Timed: true},
		{Setting: s, Name: "flaky10", rate: usual, fault: flaky10, Timed: true},
		{Setting: s, Name: "flap", rate: usual, fault: flap, Timed: true},
		{Setting: s, Name: "capture", rate: usual, fault: onNode(0, condition{rejects: 0.95}), Timed: true},
		{Setting: s, Name: "badnew", rate: usual, fault: onNode(s.Nodes, condition{hung: true}), join: true, Watched: s.Nodes, Timed: true},
		{Setting: s, Name: "blip", rate: s.rateAt(0.5), fault: blip, Timed: true},
		{Setting: s, Name: "cpu", rate: usual, fault: onNode(0, condition{slowdown: 5}), Timed: true},
		{Setting: s, Name: "replace", rate: usual, fault: warmUp(s.Nodes), join: true, leave: true, Watched: s.Nodes},
		{Setting: s, Name: "combo", rate: s.rateAt(0.75) / float64(s.Nodes), fault: combo},
		{Setting: big, Name: "big", rate: big.rateAt(0.75 * s.Load), fault: assorted},
		{Setting: single, Name: "mixed", rate: s.rateAt(0.75), fault: none, mixed: true},
		{Setting: erratic, Name: "erratic", rate: usual, fault: none},
		{Setting: roomy, Name: "spread", rate: usual, fault: spread(roomy), cold: true},
		{Setting: patient, Name: "spreadone", rate: usual / 8, fault: spread(patient), cold: true},
		{Setting: crowded, Name: "spreadmany", rate: quietRate, fault: spread(crowded), cold: true},
		{Setting: roomy, Name: "spreadlate", rate: usual, fault: spread(roomy)},
		{Setting: local, Name: "loopback", callers: 1, pause: s.Service, fault: onAll(condition{hiccups: 0.25})},
		{Setting: local, Name: "longpoll", callers: 2, pause: s.Service, fault: onNode(0, condition{longPoll: 50 * time.Second})},
		{Setting: s, Name: "allhang", rate: usual, fault: onAll(condition{hung: true})},
		{Setting: single, Name: "coldstart", callers: crowd, fault: none},
		{Setting: s, Name: "net200", rate: usual, fault: network(200)},
		{Setting: s, Name: "net330", rate: s.rateAt(0.75), fault: network(330)},
		{Setting: s, Name: "net600", rate: usual, fault: network(600)},
		{Setting: s, Name: "netramp", rate: usual, fault: networkRamp},
		{Setting: s, Name: "netdrift", rate: usual, fault: networkDrift},
		{Setting: s, Name: "netsettle", rate: usual, fault: networkSettle},
		{Setting: s, Name: "netwobble", rate: usual, fault: networkWobble},
		{Setting: s, Name: "nethang", rate: usual, fault: networkAndHang},
		{Setting: s, Name: "needflaky", rate: s.rateAt(1 - 0.5/float64(s.Nodes)), fault: flaky10, fragile: true},
		{Setting: s, Name: "allflaky", rate: s.rateAt(0.75), fault: onAll(condition{errors: 0.1}), fragile: true},
		{Setting: s, Name: "noisy", rate: s.rateAt(0.75), fault: background(0.01), fragile: true},
		{Setting: s, Name: "rare", rate: s.rateAt(0.75), fault: background(0.0005), fragile: true},
		{Setting: s, Name: "cascade", rate: s.rateAt(0.9), fault: hiccup, fragile: true},
		{Setting: s, Name: "overload", rate: s.rateAt(0.75), fault: overload, fragile: true},
		{Setting: s, Name: "netover", rate: s.rateAt(0.75), fault: networkThenOverload, fragile: true},
		{Setting: quiet, Name: "lowdown", rate: quietRate, fault: down, Timed: true},
		{Setting: quiet, Name: "lowhang", rate: quietRate, fault: hang, Timed: true},
		{Setting: quiet, Name: "lowflaky", rate: quietRate, fault: flaky50, Timed: true},
		{Setting: quiet, Name: "lowcutoff", rate: quietRate, fault: cutOff},
		{Setting: many, Name: "manycasc", rate: s.rateAt(0.9), fault: hiccup, fragile: true},
		{Setting: many, Name: "manyover", rate: s.rateAt(0.75), fault: overload, fragile: true},
	}
}
