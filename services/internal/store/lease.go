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
	revision := term
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return work(ctx, term) })
	group.Go(func() error {
		renewal := time.NewTicker(role.Lease / renewalsPerLease)
		defer renewal.Stop()
		for {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case <-renewal.C:
			}
			renewed, err := s.swap(ctx, s.fleet, leaseKeys+role.Name, revision, record.Lease{Holder: role.Holder})
			if err != nil {
				return fmt.Errorf("renew the %s lease: %w", role.Name, err)
			}
			revision = renewed
		}
	})
	err = group.Wait()
	s.release(ctx, role)
	return err
}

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
	var lease record.Lease
	if revision, err := s.fleet.get(ctx, leaseKeys+role.Name, &lease); err == nil && lease.Holder == role.Holder {
		_, _ = s.swap(ctx, s.fleet, leaseKeys+role.Name, revision, record.Lease{})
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
	note := func(entry leaseEntry) { current = entry }
	if err := feed.CatchUp(ctx, note); err != nil {
		return 0, err
	}
	expired := false
	for {
		if expired || current.Holder == "" || current.Holder == role.Holder {
			term, err := s.swap(ctx, s.fleet, leaseKeys+role.Name, current.revision, record.Lease{Holder: role.Holder})
			if !errors.Is(err, ErrConflict) {
				return term, err
			}
		} else {
			standby(current.Holder)
		}
		// Silence is timed on our own clock, so clocks need not agree.
		silence, cancel := context.WithTimeout(ctx, role.Lease)
		err := feed.next(silence, note)
		cancel()
		if expired = errors.Is(err, context.DeadlineExceeded); err != nil && !expired {
			return 0, err
		}
	}
}
