package sim

import (
	"math"
	"net/http"
	"time"
)

const (
	// A fragile node serves this much slower with a queue about to crash it.
	fragileSlowdown = 0.3
	crashTime       = 10 * time.Second
	rejectTime      = time.Millisecond
	longestHiccup   = 60 * time.Millisecond
	longestPoll     = 50 * time.Second
	// conditionTime is how long a node's condition is cached.
	conditionTime = 10 * time.Millisecond

	// In place of a status: no connection could be made, or it broke.
	refused, reset = -1, -2
)

// server is a node: some workers and a queue.
type server struct {
	inbound   int // calls on their way here
	busy      int
	queue     []*call
	crashes   int
	downUntil time.Duration
	// quotaUsed is the time at which the calls so far have been paid for.
	quotaUsed time.Duration
	resuming  bool // the end of a pause is being watched for

	slices timeSlices

	condition  condition
	validUntil time.Duration
}

// conditionOf returns what ails a node now.
func (w *world) conditionOf(node int) *condition {
	s := &w.servers[node]
	if w.now >= s.validUntil {
		from := w.now.Truncate(conditionTime)
		s.condition, s.validUntil = condition{}, from+conditionTime
		for _, f := range w.faults {
			f(&s.condition, node, from)
		}
	}
	return &s.condition
}

func (w *world) unreachable(c *call, node int) bool {
	state := w.conditionOf(node)
	return state.down || w.now < w.servers[node].downUntil || float64(c.client) < state.cutOff*float64(w.callers.clients)
}

func (w *world) receive(c *call) {
	s, state := &w.servers[c.node], w.conditionOf(c.node)
	s.inbound--
	switch {
	case w.unreachable(c, c.node):
		w.answer(c, refused, 0)
	case state.hung, c.path < state.hangs:
	case c.luck < state.rejects:
		w.answer(c, state.status, rejectTime)
	case w.overQuota(s):
		w.answer(c, http.StatusTooManyRequests, rejectTime)
	case 1-c.path < w.longPoll:
		w.answer(c, http.StatusOK, time.Duration(c.luck*float64(longestPoll)))
	case w.queueing == bounded && len(s.queue) >= w.queueLimit:
		w.answer(c, http.StatusServiceUnavailable, rejectTime)
	default:
		s.queue = append(s.queue, c)
		w.work(c.node)
		if w.queueing == fragile && len(s.queue) > w.queueLimit {
			w.crash(s)
		}
	}
}

// overQuota is a token bucket that holds a second's calls.
func (w *world) overQuota(s *server) bool {
	if w.quota == 0 {
		return false
	}
	used := max(s.quotaUsed, w.now-time.Second) + time.Duration(float64(w.service)/w.quota/float64(w.workers))
	if used > w.now {
		return true
	}
	s.quotaUsed = used
	return false
}

// work gives queued calls to free workers.
func (w *world) work(node int) {
	s, state := &w.servers[node], w.conditionOf(node)
	if state.paused && !s.resuming {
		s.resuming = true
		w.AfterFunc(conditionTime, func() {
			s.resuming = false
			w.work(node)
		})
	}
	for !state.paused && len(s.queue) > 0 && (s.busy < w.workers || w.queueing == timeSliced) {
		c := s.queue[0]
		s.queue = s.queue[1:]
		if c.over && w.queueing == skipping {
			continue
		}
		c.crashes = s.crashes
		if w.queueing == timeSliced {
			w.slice(s, c, w.serviceTime(c, s, state))
		} else {
			w.after(w.serviceTime(c, s, state), (*world).served, c)
		}
		s.busy++
	}
}

func (w *world) serviceTime(c *call, s *server, state *condition) time.Duration {
	switch {
	case c.path < state.slowShare:
		return state.slowTime
	case c.luck < state.hiccups:
		return w.service + w.upTo(longestHiccup)
	}
	cost := c.cost * max(state.slowdown, 1)
	if w.queueing == fragile {
		cost *= 1 + fragileSlowdown*float64(len(s.queue))/float64(w.queueLimit)
	}
	return time.Duration(cost * float64(w.service))
}

func (w *world) served(c *call) {
	s, state := &w.servers[c.node], w.conditionOf(c.node)
	if c.crashes != s.crashes {
		w.answer(c, reset, 0)
		return
	}
	status, wait := http.StatusOK, time.Duration(0)
	if 1-c.luck < state.errors {
		status = http.StatusInternalServerError
	}
	if state.dependency > 0 {
		const sigma = 0.3
		wait = time.Duration(float64(state.dependency) * lognormal(w.random.NormFloat64(), sigma))
	}
	w.answer(c, status, wait)
	s.busy--
	w.work(c.node)
}

// lognormal turns a standard normal value into one with a mean of 1.
func lognormal(normal, sigma float64) float64 { return math.Exp(sigma*normal - sigma*sigma/2) }

func (w *world) crash(s *server) {
	for _, c := range s.queue {
		w.answer(c, reset, 0)
	}
	s.queue, s.busy, s.downUntil = nil, 0, w.now+crashTime
	s.crashes++
}

func (w *world) answer(c *call, status int, delay time.Duration) {
	if !c.over {
		c.status = status
		w.after(delay+w.oneWay(c.node), (*world).hearAnswer, c)
	}
}

func (w *world) oneWay(node int) time.Duration { return (w.roundTrip + w.conditionOf(node).delay) / 2 }
