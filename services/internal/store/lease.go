package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/services/internal/record"
)

// WorkerRole is the name of the role that decides requests.
const WorkerRole = "worker"

const (
	leaseKeys = "lease."
	// A standby steps in after this many renewals have been missed.
	renewalsPerLease = 8
)

// Role is a job that one process at a time should do.
//
// A lease only spares the others wasted work. It cannot stop a paused holder
// from waking up, so every write that matters must be safe without it.
type Role struct {
	Name string
	// Holder names this process. It takes a lease in its own name at once,
	// so a name that survives a restart spares the wait.
	Holder string
	// Lease is how long a holder may be silent.
	Lease time.Duration
}

type leaseEntry struct {
	record.Lease
	revision uint64
}

// Lead waits for the role's lease, and runs work for as long as it holds it.
// Each term is higher than all before it. If another holds the lease, standby is called.
func (s *Store) Lead(ctx context.Context, role Role, standby func(holder string), work func(ctx context.Context, term uint64) error) error {
	term, err := s.acquire(ctx, role, standby)
	if err != nil {
		return fmt.Errorf("take the %s lease: %w", role.Name, err)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return work(ctx, term) })
	group.Go(func() error { return fmt.Errorf("renew the %s lease: %w", role.Name, s.keep(ctx, role, term)) })
	err = group.Wait()
	s.release(ctx, role)
	return err
}

// keep renews the lease until that fails.
func (s *Store) keep(ctx context.Context, role Role, revision uint64) (err error) {
	renewal := time.NewTicker(role.Lease / renewalsPerLease)
	defer renewal.Stop()
	for err == nil {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-renewal.C:
		}
		sent := time.Now()
		if revision, err = s.swap(ctx, s.fleet, leaseKeys+role.Name, revision, record.Lease{Holder: role.Holder}); err == nil {
			err = s.tenure.renew(sent, time.Now())
		}
	}
	return err
}

// CheckLease returns an error once a standby may have taken over. A leader that
// calls it before it acts does nothing when it wakes from a long pause.
func (s *Store) CheckLease() error { return s.tenure.check(time.Now()) }

// FleetTime is a leader's clock that stands still while its lease cannot be
// renewed. Agents cannot renew their presences then either, in the same bucket.
func (s *Store) FleetTime() time.Time { return s.tenure.clock(time.Now()) }

// Leader returns who holds a role's lease, if anyone does, and when it was last renewed.
func (s *Store) Leader(ctx context.Context, role string) (holder string, renewed time.Time, err error) {
	msg, err := s.fleet.last(ctx, leaseKeys+role)
	if errors.Is(err, ErrNotFound) {
		return "", renewed, nil
	} else if err != nil {
		return "", renewed, err
	}
	var lease record.Lease
	err = decode(msg.Subject, msg.Data, &lease)
	return lease.Holder, msg.Time, err
}

// release lets a standby step in at once. If it fails, the lease runs out.
func (s *Store) release(ctx context.Context, role Role) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	// A renewal that was on its way may come between the read and the write.
	for err := ErrConflict; errors.Is(err, ErrConflict); {
		var lease record.Lease
		var revision uint64
		if revision, err = s.fleet.get(ctx, leaseKeys+role.Name, &lease); err == nil && lease.Holder == role.Holder {
			_, err = s.swap(ctx, s.fleet, leaseKeys+role.Name, revision, record.Lease{})
		}
	}
}

func (s *Store) acquire(ctx context.Context, role Role, standby func(holder string)) (uint64, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	config := jetstream.OrderedConsumerConfig{FilterSubjects: []string{s.fleet.prefix + leaseKeys + role.Name}}
	feed, err := follow(ctx, s, s.fleet, config, func(msg jetstream.Msg, sequence uint64) (*leaseEntry, error) {
		entry := &leaseEntry{revision: sequence}
		if !isMarker(msg.Headers()) {
			s.readable(msg, &entry.Lease)
		}
		return entry, nil
	})
	if err != nil {
		return 0, err
	}
	var current leaseEntry
	if err := feed.CatchUp(ctx, func(entry leaseEntry) { current = entry }); err != nil {
		return 0, err
	}
	expired := false
	for {
		if expired || current.Holder == "" || current.Holder == role.Holder {
			s.tenure.begin(time.Now(), role.Lease)
			term, err := s.swap(ctx, s.fleet, leaseKeys+role.Name, current.revision, record.Lease{Holder: role.Holder})
			if !errors.Is(err, ErrConflict) {
				return term, err
			}
		} else {
			standby(current.Holder)
		}
		// Silence is timed on our own clock, so clocks need not agree.
		silence, cancel := context.WithTimeout(ctx, role.Lease)
		entry, err := feed.Next(silence)
		cancel()
		if expired = errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, errUnavailable); err == nil {
			current = entry
		} else if !expired {
			return 0, err
		}
	}
}
