package store

import (
	"errors"
	"sync"
	"time"
)

var errLeaseOver = errors.New("the lease ran out before it was renewed")

// tenure is what a leader knows of its own lease.
type tenure struct {
	mu    sync.Mutex
	lease time.Duration
	// sent is when the last renewal that was stored left here. No standby can have seen it sooner.
	sent time.Time
	// stored is when that renewal was answered.
	stored time.Time
	// stalled adds up the time, until then, in which a renewal was overdue.
	stalled time.Duration
}

func (t *tenure) begin(now time.Time, lease time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lease, t.sent, t.stored, t.stalled = lease, now, now, 0
}

// renew refuses a renewal that comes late, even if no standby has stepped in:
// the leader's deadlines have run on while it could hear nothing.
func (t *tenure) renew(sent, stored time.Time) error {
	if err := t.check(stored); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.sent, t.stored, t.stalled = sent, stored, t.stalled+t.overdue(stored)
	return nil
}

func (t *tenure) check(now time.Time) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if now.Sub(t.sent) >= t.lease {
		return errLeaseOver
	}
	return nil
}

func (t *tenure) clock(now time.Time) time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	return now.Add(-t.stalled - t.overdue(now))
}

// overdue allows a renewal half its interval to be answered.
func (t *tenure) overdue(now time.Time) time.Duration {
	return max(now.Sub(t.stored)-t.lease/renewalsPerLease*3/2, 0)
}
