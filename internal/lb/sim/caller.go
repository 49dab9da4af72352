package sim

import (
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

// retryPause is how long a caller waits before it repeats a call.
const retryPause = 50 * time.Millisecond

// call is one attempt of a caller, on its way through the world.
type call struct {
	client, node int
	attempt      int
	// first is when the caller's first attempt began, and sentAt when this one last went to a node.
	first, started, sentAt time.Duration
	impatient              bool
	repeats                bool // the caller makes another call once this one has ended

	// cost multiplies the service time. luck decides whether the call fails, and path which endpoint it is for.
	cost, luck, path float64

	ticket   picker.Call // if the real picker placed it
	hold     *picker.HeldCall
	tries    int // nodes that it was sent to
	lastNode int // the one before node, if there was one

	status  int // of the answer on its way back
	crashes int // of the node, when it began to serve the call
	over    bool
}

func (w *world) startDemand() {
	from := time.Duration(0)
	if w.coldStart {
		from = faultStart
	}
	for range w.closedLoop {
		w.after(from+w.upTo(w.pause), (*world).begin, nil)
	}
	if w.closedLoop == 0 {
		w.after(from, (*world).arrive, nil)
	}
	for at := faultStart; w.burst > 0 && at < faultEnd; at += w.burstEvery {
		for range w.burst {
			w.after(at+w.upTo(50*ms), (*world).beginOnce, nil)
		}
	}
}

// arrive begins a call and schedules the next of a Poisson stream.
func (w *world) arrive(*call) {
	w.begin(nil)
	w.after(time.Duration(w.demand.ExpFloat64()/w.rate*float64(time.Second)), (*world).arrive, nil)
}

func (w *world) begin(*call)     { w.newCall(w.closedLoop > 0) }
func (w *world) beginOnce(*call) { w.newCall(false) }

func (w *world) newCall(repeats bool) {
	c := &call{client: w.demand.IntN(w.callers.clients), first: w.now, repeats: repeats, impatient: w.demand.Float64() < w.impatient, path: w.demand.Float64()}
	w.drawCost(c, w.demand)
	w.meter.begin(c)
	w.attempt(c)
}

func (w *world) drawCost(c *call, random *rand.Rand) {
	c.cost, c.luck = lognormal(random.NormFloat64(), w.sigma), random.Float64()
	if w.cheap > 0 {
		const cheapCost = 0.05
		if random.Float64() < w.cheap {
			c.cost *= cheapCost
		} else {
			c.cost *= (1 - w.cheap*cheapCost) / (1 - w.cheap) // The mean stays 1.
		}
	}
}

// attempt starts the caller's wait, which covers any time for which the client holds the call.
func (w *world) attempt(c *call) {
	c.started = w.now
	waiting := &w.waiting[0]
	if c.impatient && w.patience < w.Timeout {
		waiting = &w.waiting[1]
	}
	waiting.calls = append(waiting.calls, c)
	w.clients[c.client].pick(c)
}

// send is for a client that has chosen the call's node.
func (w *world) send(c *call) {
	c.tries++
	c.sentAt = w.now
	w.meter.send(c)
	w.servers[c.node].inbound++
	w.after(w.oneWay(c.node), (*world).receive, c)
}

// refuse is for a client that will not send the call.
func (w *world) refuse(c *call) {
	w.meter.refuse(c)
	w.finish(c, false)
}

func (w *world) hearAnswer(c *call) {
	switch client := w.clients[c.client]; {
	case c.over:
	case c.status == refused && w.secondTry:
		if client.retry(c) {
			w.send(c)
		} else {
			w.finish(c, false)
		}
	case c.status < 0:
		client.done(c, health.Failure)
		w.finish(c, false)
	default:
		client.done(c, health.OutcomeOf(c.status))
		w.finish(c, c.status == http.StatusOK)
	}
}

// giveUp ends a call whose caller has waited as long as it will.
func (w *world) giveUp(c *call, outcome health.Outcome) {
	if c.tries == 0 {
		w.meter.refuse(c)
	}
	w.clients[c.client].done(c, outcome)
	w.meter.wait(c, w.now)
	w.finish(c, false)
}

func (w *world) finish(c *call, succeeded bool) {
	c.over = true
	if !succeeded && c.attempt < w.retries {
		again := &call{client: c.client, attempt: c.attempt + 1, first: c.first, repeats: c.repeats, impatient: c.impatient, path: c.path}
		w.drawCost(again, w.random)
		w.after(retryPause, (*world).attempt, again)
		return
	}
	w.meter.finish(c, succeeded, w.now)
	if c.repeats {
		w.after(w.pause, (*world).begin, nil)
	}
}
