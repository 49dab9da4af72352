package sim

import (
	"math"
	"time"
)

const (
	// A fragile node serves this much slower with a line about to crash it.
	fragileStretch = 0.3
	crashTime      = 10 * time.Second
	rejectTime     = time.Millisecond
	longestHiccup  = 60 * time.Millisecond
)

// server is a node: some workers and a line. It serves calls in order, even
// those whose caller has given up.
type server struct {
	inbound   int // calls on their way here
	busy      int
	line      []*call
	crashes   int
	downUntil time.Duration
	polled    bool // it has had its long poll
}

func (w *world) receive(c *call) {
	s, state := &w.servers[c.node], w.fault(c.node, w.now)
	s.inbound--
	switch {
	case state.down || w.now < s.downUntil || w.cutOff(c, state):
		w.answer(c, true, 0)
	case state.hung:
	case state.longPoll > 0 && !s.polled:
		s.polled = true
		w.answer(c, false, state.longPoll)
	case state.rejects > 0 && w.random.Float64() < state.rejects:
		w.answer(c, true, rejectTime)
	case s.busy < w.Workers:
		w.serve(c)
	default:
		s.line = append(s.line, c)
		if w.fragile && len(s.line) > w.CrashQueue {
			w.crash(s)
		}
	}
}

func (w *world) cutOff(c *call, state condition) bool {
	return float64(c.client) < state.cutOff*float64(w.Clients)
}

func (w *world) serve(c *call) {
	s := &w.servers[c.node]
	s.busy++
	c.crashes = s.crashes
	w.after(w.serviceTime(s, w.fault(c.node, w.now)), (*world).served, c)
}

func (w *world) serviceTime(s *server, state condition) time.Duration {
	if state.spread > 0 {
		return w.upTo(state.spread)
	}
	if state.hiccups > 0 && w.random.Float64() < state.hiccups {
		return w.Service + w.upTo(longestHiccup)
	}
	cost := math.Exp(w.Sigma*w.random.NormFloat64()-w.Sigma*w.Sigma/2) * max(state.slowdown, 1)
	if w.fragile {
		cost *= 1 + fragileStretch*float64(len(s.line))/float64(w.CrashQueue)
	}
	if w.mixed {
		const cheapShare, cheap, dear = 0.2, 0.05, 1.2375 // The mean stays 1.
		if w.random.Float64() < cheapShare {
			cost *= cheap
		} else {
			cost *= dear
		}
	}
	return time.Duration(cost * float64(w.Service))
}

func (w *world) served(c *call) {
	s := &w.servers[c.node]
	if c.crashes != s.crashes {
		w.answer(c, true, 0)
		return
	}
	w.answer(c, w.random.Float64() < w.fault(c.node, w.now).errors, 0)
	s.busy--
	if len(s.line) > 0 {
		next := s.line[0]
		s.line = s.line[1:]
		w.serve(next)
	}
}

func (w *world) crash(s *server) {
	for _, c := range s.line {
		w.answer(c, true, 0)
	}
	s.line, s.busy, s.downUntil = nil, 0, w.now+crashTime
	s.crashes++
}

func (w *world) answer(c *call, failed bool, delay time.Duration) {
	c.failed = failed
	w.after(delay+w.oneWay(c.node), (*world).hearAnswer, c)
}
