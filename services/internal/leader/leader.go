// Package leader elects one process for a role, through a lease in the store.
//
// A lease only avoids duplicate work. It cannot stop a paused leader from
// resuming, so every important write must be safe without it.
package leader

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/metrics"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// WorkerRole is the role of the process that decides requests.
const WorkerRole = "worker"

const (
	leaseKeys = "lease."
	// A standby takes over after this many renewals have been missed.
	renewalsPerLease = 8
)

// Config describes one candidate for a role.
type Config struct {
	Store store.Options
	Role  string
	// Holder names this process. It takes over a lease in its own name without waiting for it to expire.
	Holder string
	// Features is announced in the lease.
	Features []events.Feature
	// TTL is how long a lease lasts without renewal.
	TTL     time.Duration
	Metrics metrics.Leadership
	// Ready is set while the process stands by, and cleared when a session ends. A leader sets it itself.
	Ready *atomic.Bool
}

// Lease is one term as leader.
type Lease struct {
	// Term is higher than that of every earlier lease.
	Term uint64

	config Config
	store  *store.Store
	key    string
	clock  leaseClock
}

// Run calls lead whenever this process holds the role's lease, and ends lead's
// context when it loses it. It returns when [store.Sessions] does.
func Run(ctx context.Context, config Config, lead func(context.Context, *store.Store, *Lease) error) error {
	return store.Sessions(ctx, config.Store, func(ctx context.Context, s *store.Store) error {
		defer config.Ready.Store(false)
		lease := &Lease{config: config, store: s, key: leaseKeys + config.Role}
		if err := lease.acquire(ctx); err != nil {
			return fmt.Errorf("take the %s lease: %w", config.Role, err)
		}
		defer lease.release(ctx)
		group, ctx := errgroup.WithContext(ctx)
		group.Go(func() error {
			defer config.Metrics.Begin()()
			return lead(ctx, s, lease)
		})
		group.Go(func() error { return fmt.Errorf("renew the %s lease: %w", config.Role, lease.keepAlive(ctx)) })
		return group.Wait()
	})
}

// Current returns a role's lease, which may have no holder, and when it was last renewed.
func Current(ctx context.Context, s *store.Store, role string) (lease record.Lease, renewed time.Time, err error) {
	msg, err := s.Leases.Get(ctx, leaseKeys+role, &lease)
	if errors.Is(err, jskv.ErrNotFound) {
		err = nil
	}
	return lease, msg.Time, err
}

// Check returns an error once a standby may have taken over. Call it before
// each action, so that a leader does nothing after a long pause.
func (l *Lease) Check() error { return l.clock.check(time.Now()) }

// LeaseTime is a clock that stops while the lease cannot be renewed.
// Agents cannot store heartbeats then either, since they use the same bucket.
func (l *Lease) LeaseTime() time.Time { return l.clock.leaseTime(time.Now()) }

func (l *Lease) write(ctx context.Context, revision uint64, holder string) (uint64, error) {
	return l.store.Leases.CompareAndSet(ctx, l.key, revision, record.Lease{Holder: holder, Features: l.config.Features})
}

// acquire waits until the lease is free or has expired, and takes it.
func (l *Lease) acquire(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type leaseEntry = jskv.Entry[record.Lease]
	watcher, err := jskv.Watch(ctx, l.store.Leases.Stream, jskv.Filter{Match: l.key}, func(msg jskv.Message) (*leaseEntry, error) {
		entry := &leaseEntry{Sequence: msg.Sequence}
		if !msg.Deleted {
			l.store.Client.DecodeOrSkip(msg, &entry.Value)
		}
		return entry, nil
	})
	if err != nil {
		return err
	}
	var current leaseEntry
	if err := watcher.CatchUp(ctx, func(entry leaseEntry) { current = entry }); err != nil {
		return err
	}
	for expired := false; ; {
		if holder := current.Value.Holder; expired || holder == "" || holder == l.config.Holder {
			l.clock.begin(time.Now(), l.config.TTL)
			l.Term, err = l.write(ctx, current.Sequence, l.config.Holder)
			if !errors.Is(err, jskv.ErrConflict) {
				return err
			}
		} else if !l.config.Ready.Load() {
			l.config.Ready.Store(true)
			l.config.Store.Log.Info("standing by", "leader", holder)
		}
		// Expiry is timed on the local clock, so clocks need not agree.
		waiting, cancel := context.WithTimeout(ctx, l.config.TTL)
		entry, err := watcher.Next(waiting)
		cancel()
		expired = errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, jskv.ErrUnavailable)
		if err == nil {
			current = entry
		} else if !expired {
			return err
		}
	}
}

// keepAlive renews the lease until that fails.
func (l *Lease) keepAlive(ctx context.Context) (err error) {
	renewal := time.NewTicker(l.config.TTL / renewalsPerLease)
	defer renewal.Stop()
	for revision := l.Term; err == nil; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-renewal.C:
		}
		sent := time.Now()
		revision, err = l.write(ctx, revision, l.config.Holder)
		if err == nil {
			err = l.clock.renew(sent, time.Now())
		}
	}
	return err
}

// release lets a standby take over at once. If it fails, the lease expires.
func (l *Lease) release(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	// A renewal that is still in flight may be stored between the read and the write.
	for {
		var lease record.Lease
		msg, err := l.store.Leases.Get(ctx, l.key, &lease)
		if err == nil && lease.Holder == l.config.Holder {
			_, err = l.write(ctx, msg.Sequence, "")
		}
		if !errors.Is(err, jskv.ErrConflict) {
			return
		}
	}
}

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
