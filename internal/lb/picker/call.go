package picker

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// maxRetries bounds the time that one call spends on nodes it cannot reach.
	maxRetries = 2
	// picksPerRetry keeps retries from multiplying the work in an outage.
	picksPerRetry = 5
	// retryBurst covers the calls under way to a node at the moment it dies.
	retryBurst = 100
)

// Call is one call to a node. It belongs to one goroutine at a time.
type Call struct {
	balancer *Balancer // nil once the call is over
	node     *node
	started  time.Duration
	tried    [maxRetries]*node
	retries  int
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
	b.mu.Lock()
	defer b.mu.Unlock()
	c.end(b.clock(), outcome)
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
	now := b.clock()
	c.end(now, health.Failure)
	if c.retries == maxRetries || !b.retries.available() {
		return false
	}

	c.tried[c.retries] = c.node
	c.retries++
	tried := c.tried[:c.retries]
	next := b.take(now, tried)
	for _, n := range tried {
		b.reweigh(n, now) // Other calls need not avoid it.
	}
	if next == nil {
		return false
	}
	b.retries.spend()
	c.balancer, c.node, c.started = b, next, now
	return true
}

func (c *Call) end(now time.Duration, outcome health.Outcome) {
	b, n, latency := c.balancer, c.node, now-c.started
	c.balancer = nil
	if b.policy == health.Essay {
		n.vegas.update(outcome, latency, n.inFlight, b.random)
	}
	n.end(now, outcome, latency)
	if outcome == health.Success {
		n.record.AddLatency(latency, 1, b.tolerated())
	}
	b.reweigh(n, now)
}

// retryBudget is a token bucket that picks refill. The zero value is full.
type retryBudget struct {
	owed int // in picks
}

func (r *retryBudget) earn()           { r.owed = max(r.owed-1, 0) }
func (r *retryBudget) spend()          { r.owed += picksPerRetry }
func (r *retryBudget) available() bool { return r.owed+picksPerRetry <= retryBurst*picksPerRetry }
