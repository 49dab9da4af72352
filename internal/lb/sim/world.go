package sim

import (
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

// recoveryTime is how long a timed scenario runs on after the fault.
const recoveryTime = 30 * time.Second

// call is one call on its way through the world.
type call struct {
	client, node int
	started      time.Duration
	ticket       picker.Call // if the real balancer placed it
	failed       bool        // what the answer on its way back says
	crashes      int         // of the node, when it began to serve the call
	over         bool
}

// client is one client's way of balancing.
type client interface {
	setNodes(members []int)
	// pick sets the call's node, or refuses the call.
	pick(c *call) bool
	done(c *call, outcome health.Outcome)
}

// world is the state of one run.
type world struct {
	Scenario
	now    time.Duration
	agenda agenda
	// Demand has a source of its own, so that all algorithms meet the same calls.
	demand, random *rand.Rand

	servers []server
	members []int
	clients []client
	open    []*call // in order of start, and so of timeout
	stats   *healthStats
	meter   meter
}

// Run plays a scenario with every client using the algorithm.
func Run(scenario Scenario, algorithm Algorithm, seed uint64) Result {
	w := &world{
		Scenario: scenario,
		demand:   rand.New(rand.NewPCG(seed, 1)),
		random:   rand.New(rand.NewPCG(seed, 2)),
		servers:  make([]server, scenario.Nodes+1),
	}
	if algorithm.shared {
		w.stats = startHealthStats(w)
	}
	for range w.Clients {
		w.clients = append(w.clients, algorithm.newClient(w))
	}
	w.setMembers(0, w.Nodes)
	w.after(faultStart, (*world).changeMembers, nil)
	w.startDemand()

	end := faultEnd + w.Timeout
	if w.Timed {
		end = faultEnd + recoveryTime
	}
	w.meter = newMeter(end, w.Watched)
	for w.now < end {
		w.step()
	}
	return w.meter.result(w.members)
}

// step advances to the next timeout or event.
func (w *world) step() {
	for len(w.open) > 0 && w.open[0].over {
		w.open = w.open[1:]
	}
	if len(w.open) > 0 {
		if deadline := w.open[0].started + w.Timeout; len(w.agenda) == 0 || deadline < w.agenda[0].at {
			w.now = deadline
			w.finish(w.open[0], health.Timeout)
			return
		}
	}
	e := w.agenda.pop()
	w.now = e.at
	e.do(w, e.call)
}

func (w *world) after(delay time.Duration, do func(*world, *call), c *call) {
	w.agenda.push(event{at: w.now + delay, do: do, call: c})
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

// upTo returns a random time below the limit.
func (w *world) upTo(limit time.Duration) time.Duration {
	return time.Duration(w.random.Int64N(int64(limit)))
}

func (w *world) changeMembers(*call) {
	switch {
	case w.leave:
		w.setMembers(1, w.Nodes+1)
	case w.join:
		w.setMembers(0, w.Nodes+1)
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
		w.stats.service.SetNodes(addresses(w.members))
	}
}

func (w *world) startDemand() {
	switch {
	case w.callers > 0:
		for range w.callers {
			w.after(faultStart, (*world).begin, nil)
		}
	case w.cold:
		w.after(faultStart, (*world).arrive, nil)
	default:
		w.after(0, (*world).arrive, nil)
	}
}

// arrive begins a call and schedules the next of a Poisson stream.
func (w *world) arrive(*call) {
	w.begin(nil)
	w.after(time.Duration(w.demand.ExpFloat64()/w.rate*float64(time.Second)), (*world).arrive, nil)
}

func (w *world) begin(*call) {
	c := &call{client: w.demand.IntN(w.Clients), started: w.now}
	if !w.clients[c.client].pick(c) {
		w.meter.refuse(w.now)
		if w.callers > 0 {
			w.after(w.Service, (*world).begin, nil)
		}
		return
	}
	w.meter.send(c)
	w.open = append(w.open, c)
	w.servers[c.node].inbound++
	w.after(w.oneWay(c.node), (*world).receive, c)
}

func (w *world) oneWay(node int) time.Duration {
	return (w.RoundTrip + w.fault(node, w.now).delay) / 2
}

func (w *world) hearAnswer(c *call) {
	switch {
	case c.over:
	case c.failed:
		w.finish(c, health.Failure)
	default:
		w.finish(c, health.Success)
	}
}

func (w *world) finish(c *call, outcome health.Outcome) {
	c.over = true
	w.meter.finish(c, outcome, w.now-c.started)
	w.clients[c.client].done(c, outcome)
	if w.callers > 0 {
		w.after(w.pause, (*world).begin, nil)
	}
}

// A node's address is its number.
func addresses(nodes []int) []string {
	names := make([]string, len(nodes))
	for i, node := range nodes {
		names[i] = strconv.Itoa(node)
	}
	return names
}

func nodeAt(address string) int {
	node, _ := strconv.Atoi(address)
	return node
}
