package leader

import (
	"errors"
	"sync"
	"time"
)

var errExpired = errors.New("the lease expired before it was renewed")

// leaseClock times a leader's own lease.
type leaseClock struct {
	mu  sync.Mutex
	ttl time.Duration
	// sent is when the last successful renewal was sent. No standby can have seen it earlier.
	sent time.Time
	// stored is when that renewal was acknowledged.
	stored time.Time
	// stalled is the total time, up to then, for which renewals were overdue.
	stalled time.Duration
}

func (c *leaseClock) begin(now time.Time, ttl time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ttl, c.sent, c.stored, c.stalled = ttl, now, now, 0
}

// renew refuses a renewal that is late, even if no standby has taken over:
// the leader's timeouts kept running while it received no messages.
func (c *leaseClock) renew(sent, stored time.Time) error {
	if err := c.check(stored); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sent, c.stored, c.stalled = sent, stored, c.stalled+c.overdue(stored)
	return nil
}

func (c *leaseClock) check(now time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now.Sub(c.sent) >= c.ttl {
		return errExpired
	}
	return nil
}

func (c *leaseClock) leaseTime(now time.Time) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	return now.Add(-c.stalled - c.overdue(now))
}

// overdue is how late the next renewal is. Its acknowledgement may take half an interval.
func (c *leaseClock) overdue(now time.Time) time.Duration {
	return max(now.Sub(c.stored)-c.ttl/renewalsPerLease*3/2, 0)
}
