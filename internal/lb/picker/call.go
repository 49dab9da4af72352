package picker

import (
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// maxRetries bounds the time that one call spends on nodes it cannot reach.
	maxRetries = 2
	// picksPerRetry keeps retries that reach no node from multiplying the work in an outage.
	picksPerRetry = 5
	// retryBurst covers the calls under way to a node at the moment it dies.
	retryBurst = 100
)

// Call is one call to a node. It belongs to one goroutine at a time.
type Call struct {
	balancer *Balancer // nil once the call is over
	node     *node
	started  time.Duration
	epoch    uint32 // of the limiter
	open     int    // at the node when the call began, itself included
	held     bool
	// stopped is set by StopClock, and latency is then the call's time.
	stopped bool
	latency time.Duration
	tried   triedNodes
}

// triedNodes holds the nodes that a call could not reach, and then nils.
type triedNodes [maxRetries]*node

func (t triedNodes) any() bool        { return t[0] != nil }
func (t triedNodes) has(n *node) bool { return slices.Contains(t[:], n) }

// endedCall is what a policy learns from.
type endedCall struct {
	node     *node
	outcome  health.Outcome // never Abandoned
	answered bool
	untimed  bool // it was never open, and has no latency
	latency  time.Duration
	open     int
}

// Node returns the address to call.
func (c *Call) Node() string {
	if c.node == nil {
		return ""
	}
	return c.node.address
}

// Done ends the call. On a call that is over it does nothing.
func (c *Call) Done(outcome health.Outcome) {
	b := c.balancer
	if b == nil {
		return
	}
	if outcome > health.Abandoned {
		outcome = health.Ignored
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.clock.Now()
	if c.tried.any() {
		b.retries.refund()
	}
	c.end(now, outcome)
	b.release(now)
}

// StopClock marks a call whose node has begun to answer, and whose outcome comes later. The call no longer counts as
// open, and what follows adds nothing to its latency. It must still be ended with Done.
func (c *Call) StopClock() {
	b := c.balancer
	if b == nil || c.stopped {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.clock.Now()
	c.stop(now, true)
	b.release(now)
}

// Discard ends a call that was never sent.
func (c *Call) Discard() {
	c.held = true
	c.Done(health.Abandoned)
}

// Retry counts a failure against the node and moves the call to one that it has
// not tried. If it returns false, the call is over.
func (c *Call) Retry() bool {
	b := c.balancer
	if b == nil {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.clock.Now()
	defer b.release(now)
	c.end(now, health.Failure)
	free := slices.Index(c.tried[:], nil)
	if free < 0 || !b.retries.available() || len(b.nodes) == 0 {
		return false
	}
	c.tried[free] = c.node
	next := b.policy.choose(now, c.tried)
	if next == nil {
		return false
	}
	b.retries.spend()
	c.start(b, next, now)
	return true
}

func (c *Call) start(b *Balancer, n *node, now time.Duration) {
	c.balancer, c.node, c.started, c.epoch = b, n, now, b.limiter.begin(now)
	n.begin(now)
	c.open, n.lastTurn = n.open, b.turn
}

func (c *Call) stop(now time.Duration, answered bool) {
	c.stopped, c.latency = true, now-c.started
	c.balancer.limiter.end(c.epoch)
	c.node.end(c.started, answered)
}

func (c *Call) end(now time.Duration, outcome health.Outcome) {
	answered := outcome != health.Timeout && outcome != health.Abandoned
	if !c.stopped {
		c.stop(now, answered)
	}
	b, n, latency := c.balancer, c.node, c.latency
	c.balancer, c.stopped = nil, false

	outcome = outcome.Resolve(latency, b.base(n, now))
	if c.held && !answered && latency <= b.limiter.target {
		outcome = health.Ignored // Most of its caller's time was spent here, and not at the node.
	}
	n.unreported.Add(outcome, latency)
	b.policy.ended(now, endedCall{node: n, outcome: outcome, latency: latency, open: c.open, answered: answered})
}

// retryBudget is a token bucket that picks refill. The zero value is full.
type retryBudget struct {
	owed int // in picks
}

func (r *retryBudget) earn()           { r.owed = max(r.owed-1, 0) }
func (r *retryBudget) spend()          { r.owed += picksPerRetry }
func (r *retryBudget) refund()         { r.owed = max(r.owed-picksPerRetry, 0) }
func (r *retryBudget) available() bool { return r.owed+picksPerRetry <= retryBurst*picksPerRetry }
