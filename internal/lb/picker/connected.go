package picker

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/lists"
)

// This file is for a client that keeps a connection to each node, as gRPC does. It
// knows before it sends a call whether the node can take it.

// moveTries is how many of the policy's choices a moved call is offered before all nodes are searched.
const moveTries = 3

// Nodes returns the nodes' addresses, and a channel that is closed once a node is added or removed.
func (b *Balancer) Nodes() (addresses []string, outdated <-chan struct{}) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.outdated == nil {
		b.outdated = make(chan struct{})
	}
	return lists.Map(b.nodes, func(n *node) string { return n.address }), b.outdated
}

// Open reports whether the call has a node and is not over.
func (c *Call) Open() bool { return c.balancer != nil }

// Withdraw ends a call with no outcome, so nothing is learned or reported. On a call that is over it does nothing.
func (c *Call) Withdraw() {
	b := c.balancer
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	c.balancer = nil
	b.limiter.end(c.epoch)
	c.node.end(c.started, false)
	b.release(b.clock.Now())
}

// Move opens a withdrawn call again at a usable node, its own if it can, and reports whether there is one.
// Another node that is published as sick is a last resort, and only if evenSick is set.
// The call was admitted before, so it is not held. usable runs under the balancer's lock.
func (b *Balancer) Move(c *Call, usable func(address string) bool, evenSick bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	now, n := b.clock.Now(), c.node
	if n.index == removed || !usable(n.address) {
		n = b.chooseAmong(now, n, func(other *node) bool {
			_, state := b.advised(other, now)
			return !isSick(state) && usable(other.address)
		})
	}
	if n == nil && evenSick {
		n = b.drawAmong(func(other *node) bool { return usable(other.address) })
	}
	if n != nil {
		c.start(b, n, now)
	}
	return n != nil
}

// chooseAmong returns a node that fits to stand in for another, or nil. It prefers the policy's choice.
func (b *Balancer) chooseAmong(now time.Duration, absent *node, fits func(*node) bool) *node {
	for range min(moveTries, len(b.nodes)) {
		if n := b.policy.choose(now, triedNodes{absent}); n != nil && fits(n) {
			return n
		}
	}
	return b.drawAmong(fits)
}

// drawAmong draws one of the nodes that fit by their static weights, or returns nil.
func (b *Balancer) drawAmong(fits func(*node) bool) (drawn *node) {
	total := 0
	for _, n := range b.nodes {
		if !fits(n) {
			continue
		}
		if total += n.weight; b.random.IntN(total) < n.weight {
			drawn = n
		}
	}
	return drawn
}

// Record counts an outcome that belongs to no open call, such as a stream's. It has no latency, so it
// cannot be a sign of a queue. An abandoned one is a failure if waited is long for the node, and is otherwise dropped.
func (b *Balancer) Record(address string, outcome health.Outcome, waited time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n, now := b.byAddress.Find(address), b.clock.Now()
	if n == nil {
		return
	}
	if outcome == health.Abandoned {
		if outcome.Resolve(waited, b.base(n, now)) == health.Ignored {
			return
		}
		outcome = health.Failure
	}
	n.unreported.Add(outcome, 0)
	b.policy.ended(now, endedCall{node: n, outcome: outcome, untimed: true})
}
