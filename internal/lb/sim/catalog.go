package sim

import (
	"net/http"
	"time"
)

const (
	ms    = time.Millisecond
	crowd = 200 // clients
)

// set is a fleet that the written scenarios are scaled to.
type set struct {
	name string
	fleet
	clients  int
	load     float64 // the usual rate of calls, as a share of capacity
	bigNodes int
}

// Catalog returns the written scenarios. The policy was tuned on the sets "small" and "reported", and not on "wide".
func Catalog() []Scenario {
	small := set{"small", fleet{nodes: 3, workers: 8, service: 20 * ms, sigma: 0.5, roundTrip: 2 * ms, queueLimit: 300}, 4, 1.0 / 3, 20}
	wide := set{"wide", fleet{nodes: 7, workers: 4, service: 45 * ms, sigma: 0.7, roundTrip: 6 * ms, queueLimit: 120}, 9, 0.4, 32}
	return append(append(small.scenarios(), reported()...), wide.scenarios()...)
}

// option changes a scenario.
type option func(*Scenario)

func (s set) scenario(name string, faults []fault, options ...option) Scenario {
	scenario := Scenario{Name: s.name + "/" + name, fleet: s.fleet, faults: faults}
	scenario.callers = callers{clients: s.clients, rate: s.rateAt(s.load)}
	for _, apply := range options {
		apply(&scenario)
	}
	return scenario
}

func faults(all ...fault) []fault { return all }

func load(share float64) option     { return func(s *Scenario) { s.rate = s.rateAt(share) } }
func rate(calls float64) option     { return func(s *Scenario) { s.rate = calls } }
func clients(count int) option      { return func(s *Scenario) { s.clients = count } }
func isFragile(s *Scenario)         { s.queueing = fragile }
func reports(r reportFaults) option { return func(s *Scenario) { s.reports = r } }
func retrying(s *Scenario)          { s.retries = 2 }
func secondTry(s *Scenario)         { s.secondTry = true }
func joining(s *Scenario)           { s.join, s.watched = true, s.nodes }
func quietCrowd(s *Scenario)        { s.clients, s.rate = crowd, crowd/2 }

func hangingUp(share float64, after time.Duration) option {
	return func(s *Scenario) { s.impatient, s.patience = share, after }
}

func closedLoop(count int, pause time.Duration) option {
	return func(s *Scenario) { s.closedLoop, s.pause = count, pause }
}

func (s set) scenarios() []Scenario {
	var all []Scenario
	for _, group := range [][]Scenario{s.sickNodes(), s.slowButSound(), s.shortOfCapacity()} {
		all = append(all, group...)
	}
	return all
}

// sickNodes holds the scenarios in which the other nodes have room.
func (s set) sickNodes() []Scenario {
	down, hang := faults(on(0, condition{down: true})), faults(on(0, condition{hung: true}))
	flaky50, slow := faults(on(0, condition{errors: 0.5})), faults(on(0, condition{slowdown: 5}))
	rejecting := func(status int) []fault { return faults(on(0, condition{rejects: 1, status: status})) }
	combo := faults(always(0, condition{errors: 0.5}).between(-20*time.Second, time.Minute))
	for node := 1; node < s.nodes; node++ {
		combo = append(combo, on(node, condition{down: true}))
	}
	var assorted []fault
	for node, c := range []condition{{down: true}, {down: true}, {hung: true}, {hung: true}, {errors: 0.3}, {slowdown: 5}} {
		assorted = append(assorted, on(node, c))
	}

	return []Scenario{
		s.scenario("fine", nil),
		s.scenario("down", down),
		s.scenario("down200", down, rate(200)),
		s.scenario("downretry", down, secondTry),
		s.scenario("hang", hang),
		s.scenario("hang200", hang, rate(200)),
		s.scenario("hanghangup", hang, hangingUp(1, 500*ms)),
		s.scenario("hangclosed", hang, closedLoop(20, 30*ms)),
		s.scenario("parthang", faults(on(0, condition{hangs: 0.3}))),
		s.scenario("flaky50", flaky50),
		s.scenario("flaky10", faults(on(0, condition{errors: 0.1}))),
		s.scenario("flap", faults(on(0, condition{down: true}).pulsed(5*time.Second, 10*time.Second))),
		s.scenario("quick500", rejecting(http.StatusInternalServerError)),
		s.scenario("quick429", rejecting(http.StatusTooManyRequests)),
		s.scenario("quick400", rejecting(http.StatusBadRequest), load(0.9)),
		s.scenario("down400", append(faults(on(1, condition{rejects: 1, status: http.StatusBadRequest})), down...), load(0.2)),
		s.scenario("badnew", faults(on(s.nodes, condition{hung: true})), joining),
		s.scenario("cold", faults(warmUp(s.nodes, 4)), joining, load(0.7), func(s *Scenario) { s.leave = true }),
		s.scenario("cpu", slow),
		s.scenario("pauses", faults(pauses(s.nodes, 2*time.Second, 20*time.Second))),
		s.scenario("combo", combo, load(0.75/float64(s.nodes))),
		s.scenario("big", assorted, func(b *Scenario) { b.nodes, b.clients, b.workers = s.bigNodes, s.bigNodes, 2 }, load(0.25)),
		s.scenario("nethang", append(hang, on(everyNode, condition{delay: 600 * ms}))),
		s.scenario("lowdown", down, quietCrowd),
		s.scenario("lowhang", hang, quietCrowd),
		s.scenario("lowflaky", flaky50, quietCrowd),
		s.scenario("lowcutoff", faults(on(0, condition{cutOff: 0.1})), quietCrowd),
		s.scenario("lowskewed", down, quietCrowd, reports(reportFaults{skew: 10 * time.Second})),
		s.scenario("lowlost", down, quietCrowd, reports(reportFaults{loss: 0.5})),
	}
}

// slowButSound holds the scenarios in which holding or refusing calls could only lose some.
func (s set) slowButSound() []Scenario {
	dependency := func(at func(time.Duration) time.Duration) []fault {
		return faults(varying(func(since time.Duration) condition { return condition{dependency: at(since)} }))
	}
	network := func(at func(time.Duration) time.Duration) []fault {
		return faults(varying(func(since time.Duration) condition { return condition{delay: at(since)} }))
	}
	far := condition{delay: 80 * ms}

	return []Scenario{
		s.scenario("burst", nil, func(b *Scenario) { b.burst, b.burstEvery = int(b.rateAt(1)*0.6), 10*time.Second }),
		s.scenario("coldstart", nil, clients(1), closedLoop(crowd, 200*ms), func(s *Scenario) { s.coldStart = true }),
		s.scenario("longpoll", nil, func(s *Scenario) { s.longPoll = 0.1 }),
		s.scenario("hungpath", faults(on(everyNode, condition{hangs: 0.2}))),
		s.scenario("slowpath", faults(on(everyNode, condition{slowShare: 0.005, slowTime: 2 * time.Second}))),
		s.scenario("mixed", nil, clients(1), load(0.75), func(s *Scenario) { s.cheap = 0.2 }),
		s.scenario("erratic", nil, func(s *Scenario) { s.service, s.sigma, s.workers = 330*ms, 1, 1000 }),
		s.scenario("loopback", faults(on(everyNode, condition{hiccups: 0.25})), clients(1), closedLoop(1, 20*ms),
			func(s *Scenario) { s.service, s.roundTrip = s.service/50, s.roundTrip/50 }),
		s.scenario("slowdb", faults(on(everyNode, condition{dependency: 250 * ms}))),
		s.scenario("slowerdb", faults(on(everyNode, condition{dependency: 2 * time.Second}))),
		s.scenario("dbramp", dependency(func(t time.Duration) time.Duration { return ramp(t, 20*time.Second, 3*time.Second) })),
		s.scenario("dbswing", dependency(func(t time.Duration) time.Duration { return swing(t, 20*time.Second, 2*time.Second) })),
		s.scenario("net600", faults(on(everyNode, condition{delay: 600 * ms}))),
		s.scenario("netramp", network(func(t time.Duration) time.Duration { return ramp(t, 4*time.Second, 400*ms) })),
		s.scenario("netswing", network(func(t time.Duration) time.Duration { return swing(t, 20*time.Second, 1500*ms) })),
		s.scenario("allhang", faults(on(everyNode, condition{hung: true}).between(0, 30*time.Second))),
		s.scenario("zones", faults(always(1, far), always(2, far)), load(0.75), isFragile),
		s.scenario("unequal", faults(always(0, condition{slowdown: 2})), load(0.45), isFragile),
		s.scenario("allflaky", faults(on(everyNode, condition{errors: 0.1})), load(0.75), isFragile),
		s.scenario("noisy", faults(always(everyNode, condition{errors: 0.01})), load(0.75), isFragile),
		s.scenario("quota", nil, load(0.45), func(s *Scenario) { s.quota = 0.5 }),
		s.scenario("quotadown", faults(on(0, condition{down: true})), load(0.45), func(s *Scenario) { s.quota = 0.5 }),
	}
}

// shortOfCapacity holds the scenarios in which the nodes cannot serve every call.
func (s set) shortOfCapacity() []Scenario {
	hiccup := faults(on(0, condition{slowdown: 5}).between(0, 20*time.Second))
	halved := on(everyNode, condition{slowdown: 2})
	overload, shortOverload := faults(halved), faults(halved.between(0, 30*time.Second))
	down := faults(on(0, condition{down: true}))
	busy, tight := load(0.75), load(0.9)

	return []Scenario{
		s.scenario("needflaky", faults(on(0, condition{errors: 0.1})), isFragile, load(1-0.5/float64(s.nodes))),
		s.scenario("tightdown", down, isFragile, tight),
		s.scenario("tightretry", down, tight, secondTry),
		s.scenario("cascade", hiccup, isFragile, tight),
		s.scenario("cascretry", hiccup, isFragile, tight, secondTry),
		s.scenario("manycasc", hiccup, isFragile, tight, clients(crowd)),
		s.scenario("latecasc", hiccup, isFragile, tight, clients(crowd), reports(reportFaults{delay: 3 * time.Second})),
		s.scenario("lostcasc", hiccup, isFragile, tight, clients(crowd), reports(reportFaults{loss: 0.5, skew: 5 * time.Second})),
		s.scenario("statsdie", hiccup, isFragile, tight, clients(crowd), reports(reportFaults{statsDie: faultStart + 5*time.Second})),
		s.scenario("overload", overload, isFragile, busy),
		s.scenario("manyover", overload, isFragile, busy, clients(crowd)),
		s.scenario("sturdyover", shortOverload, busy),
		s.scenario("retryover", shortOverload, busy, retrying),
		s.scenario("hangupover", shortOverload, busy, hangingUp(1, 2*time.Second)),
		s.scenario("mixedover", shortOverload, busy, hangingUp(0.2, 2*time.Second)),
		s.scenario("closedover", overload, closedLoop(400, 400*ms)),
		s.scenario("stall", faults(on(everyNode, condition{paused: true}).between(0, 6*time.Second)), load(0.6), retrying),
	}
}

// reported returns the situations that `make bench` also runs on real sockets.
func reported() []Scenario {
	of := func(nodes, workers int, service time.Duration, queueLimit int) set {
		return set{name: "reported", clients: 1, fleet: fleet{
			nodes: nodes, workers: workers, service: service, sigma: 0.5, roundTrip: ms, queueLimit: queueLimit,
		}}
	}
	return []Scenario{
		of(2, 4, 80*ms, 0).scenario("survivor", faults(on(0, condition{rejects: 1, status: http.StatusInternalServerError})),
			rate(70), hangingUp(1, 2*time.Second), secondTry),
		of(3, 4, 80*ms, 100).scenario("flaky", faults(on(0, condition{errors: 0.1})), rate(125), isFragile, secondTry),
		of(6, 2, 80*ms, 60).scenario("hiccup", faults(on(0, condition{slowdown: 5}).between(0, 20*time.Second)),
			rate(135), isFragile, secondTry),
		of(3, 1000, 5*ms, 0).scenario("slowed", faults(on(everyNode, condition{dependency: 20 * time.Second})), rate(20), secondTry),
		of(3, 1000, 120*ms, 0).scenario("throttled", faults(on(0, condition{rejects: 1, status: http.StatusTooManyRequests})), rate(50), secondTry),
	}
}
