package sim

import (
	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

// pickerClient is a client that uses the real picker, as the Go transport and the builtin proxy do.
type pickerClient struct {
	*world
	balancer *picker.Balancer
}

func newPickerClient(policy health.Policy) func(*world) client {
	return func(w *world) client {
		b := picker.New(nil, picker.Config{Policy: policy, Timeout: w.Timeout, Clock: w, Random: w.random})
		if w.stats != nil {
			w.stats.connect(b.Summarize, func(weights events.Weights) { b.Follow(weights, brokerDelay) })
		}
		return pickerClient{w, b}
	}
}

func (l pickerClient) setNodes(members []int) { l.balancer.SetNodes(l.addressed(members)) }

func (l pickerClient) pick(c *call) {
	if ticket, err := l.balancer.Pick(); err == nil {
		l.place(c, ticket)
		return
	}
	c.hold = l.balancer.Hold(func(ticket picker.Call, err error) {
		if err != nil {
			l.refuse(c)
		} else {
			l.place(c, ticket)
		}
	})
}

func (l pickerClient) place(c *call, ticket picker.Call) {
	c.ticket, c.node = ticket, nodeAt(ticket.Node())
	l.send(c)
}

func (pickerClient) retry(c *call) bool {
	again := c.ticket.Retry()
	c.node = nodeAt(c.ticket.Node())
	return again
}

func (l pickerClient) done(c *call, outcome health.Outcome) {
	if c.tries == 0 {
		l.balancer.Cancel(c.hold)
	}
	c.ticket.Done(outcome)
}
