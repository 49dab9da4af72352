package sim

import (
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// client is one client's way of balancing.
type client interface {
	setNodes(members []int)
	// pick has the world send or refuse the call, now or later.
	pick(c *call)
	// retry gives another node to a call that could not connect, or ends the call and returns false.
	retry(c *call) bool
	done(c *call, outcome health.Outcome)
}

// world is the state of one run. It is also the clock of the real pickers.
type world struct {
	Scenario
	now        time.Duration
	eventQueue eventQueue
	// Demand has a source of its own, so that all algorithms meet the same calls.
	demand, random *rand.Rand

	servers []server
	members []int
	clients []client
	opened  [][]int         // the open calls of each chooserClient client, by node
	waiting [2]waitingCalls // of patient callers, and of impatient ones
	stats   *healthStats
	meter   meter
}

// waitingCalls holds calls whose callers all wait equally long, in order of start and so of deadline.
type waitingCalls struct {
	calls   []*call
	wait    time.Duration
	outcome health.Outcome
}

// Run plays a scenario with every client using the algorithm.
func Run(scenario Scenario, algorithm Algorithm, seed uint64) Result {
	return run(scenario, algorithm, seed, faultEnd+afterTime)
}

// run judges the calls that start before end.
func run(scenario Scenario, algorithm Algorithm, seed uint64, end time.Duration) Result {
	w := &world{
		Scenario: scenario,
		demand:   rand.New(rand.NewPCG(seed, 1)),
		random:   rand.New(rand.NewPCG(seed, 2)),
		servers:  make([]server, scenario.nodes+1),
		waiting:  [2]waitingCalls{{wait: scenario.Timeout, outcome: health.Timeout}, {wait: scenario.patience, outcome: health.Abandoned}},
		meter:    newMeter(end, scenario.watched),
	}
	if algorithm.shared {
		w.stats = startHealthStats(w)
	}
	for range scenario.clients {
		w.clients = append(w.clients, algorithm.newClient(w))
		w.opened = append(w.opened, make([]int, len(w.servers)))
	}
	w.setMembers(0, w.nodes)
	w.AfterFunc(faultStart, w.changeMembers)
	w.AfterFunc(end, func() {})
	w.startDemand()
	for w.now < end || w.meter.open > 0 {
		w.step()
	}
	return w.meter.result(len(w.members))
}

// step advances to the next deadline or event.
func (w *world) step() {
	var due *waitingCalls
	next := time.Duration(1 << 62)
	if len(w.eventQueue) > 0 {
		next = w.eventQueue[0].at
	}
	for i := range w.waiting {
		waiting := &w.waiting[i]
		for len(waiting.calls) > 0 && waiting.calls[0].over {
			waiting.calls = waiting.calls[1:]
		}
		if len(waiting.calls) > 0 && waiting.calls[0].started+waiting.wait < next {
			due, next = waiting, waiting.calls[0].started+waiting.wait
		}
	}
	w.now = next
	if due != nil {
		w.giveUp(due.calls[0], due.outcome)
		return
	}
	e := w.eventQueue.pop()
	e.do(w, e.call)
}

func (w *world) after(delay time.Duration, do func(*world, *call), c *call) {
	w.eventQueue.push(event{at: w.now + delay, do: do, call: c})
}

// Now implements [picker.Clock].
func (w *world) Now() time.Duration { return w.now }

// AfterFunc implements [picker.Clock].
func (w *world) AfterFunc(delay time.Duration, f func()) {
	w.after(delay, func(*world, *call) { f() }, nil)
}

// every runs a task once a period, starting at a random point of the first.
func (w *world) every(period time.Duration, task func()) {
	var repeat func(*world, *call)
	repeat = func(*world, *call) {
		task()
		w.after(period, repeat, nil)
	}
	w.after(w.upTo(period), repeat, nil)
}

// upTo returns a random time up to the limit.
func (w *world) upTo(limit time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(limit) + 1))
}

func (w *world) changeMembers() {
	switch {
	case w.laterWeights != nil:
		w.weights = w.laterWeights
		w.setMembers(0, w.nodes)
	case w.leave:
		w.setMembers(1, w.nodes+1)
	case w.join:
		w.setMembers(0, w.nodes+1)
	}
}

func (w *world) setMembers(from, to int) {
	w.members = nil
	for node := from; node < to; node++ {
		w.members = append(w.members, node)
	}
	for _, c := range w.clients {
		c.setNodes(w.members)
	}
	if w.stats != nil {
		w.stats.service.SetNodes(w.addressed(w.members))
	}
}

// A node's address is its number.
func (w *world) addressed(members []int) []health.Node {
	nodes := make([]health.Node, len(members))
	for i, node := range members {
		nodes[i].Address = strconv.Itoa(node)
		if w.weights != nil {
			nodes[i].Weight = w.weights[node]
		}
	}
	return nodes
}

func nodeAt(address string) int {
	node, _ := strconv.Atoi(address)
	return node
}
