// Package store holds Ballast's repositories, one for each kind of stored data,
// and the sessions in which services use them.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/jsdomain"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/quota"
)

var errDisconnected = errors.New("lost the connection to NATS")

// Options says how a service reaches the store.
type Options struct {
	Conn *nats.Conn
	// Service is the name that the service's events give as their source.
	Service string
	// Domain is the JetStream domain that holds the store, if not that of the connection's server.
	Domain string
	// Replicas is the fewest replicas of each stream. On a cluster there are always at least three.
	Replicas int
	// AsAgent keeps to the agent's permissions: the store creates nothing,
	// and can read only the state bucket and the commands.
	AsAgent bool
	Log     *slog.Logger
	// Failure, if set, is told why each session ended.
	Failure *LastFailure
}

// Store is the open repositories and message bus of one NATS connection.
type Store struct {
	Requests *Requests
	History  *History
	State    *State
	Config   *Config
	Agents   *Agents
	Weights  *Weights
	// Leases is the bucket that package leader uses. Agents uses the same one.
	Leases jskv.Bucket
	Bus    *bus.Bus
	Client *jskv.Client
}

// Open checks the server, and creates the buckets and streams that it lacks.
func Open(ctx context.Context, opts Options) (*Store, error) {
	s, err := declare(opts)
	if err != nil {
		return nil, err
	}
	return s, s.open(ctx, opts.AsAgent)
}

func declare(opts Options) (*Store, error) {
	client, err := jskv.NewClient(opts.Conn, "/ballast/"+opts.Service, opts.Domain, opts.Replicas, opts.Log)
	if err != nil {
		return nil, err
	}
	s := &Store{Client: client, State: newState(client), Requests: newRequests(client), Config: newConfig(client)}
	s.Leases = client.DeclareBucket("BALLAST_FLEET", jetstream.StreamConfig{})
	s.Bus, s.Weights = bus.New(client, s.ID), newWeights(client, s.ID)
	s.Agents = &Agents{client: client, bucket: s.Leases, bus: s.Bus}
	s.History = &History{bucket: s.Requests.bucket, requests: s.Requests}
	s.Requests.quota = quota.New(client, s.Requests.Checkpoint, s.Requests.bucket.Stream, s.State.bucket.Stream, s.Bus.Submissions)
	return s, nil
}

func (s *Store) open(ctx context.Context, asAgent bool) error {
	if asAgent {
		return s.Client.OpenExisting(ctx, s.State.bucket.Name(), s.Bus.Commands.Name())
	}
	return s.Client.OpenAll(ctx)
}

// ID distinguishes this store from one that has replaced it.
func (s *Store) ID() string { return s.State.bucket.CachedInfo().Config.Metadata[idKey] }

// Unsettled returns the name of a stream that agents need, and may not have reached since a change in the cluster.
// It returns "" if there is none, and an agent's silence is therefore its own.
func (s *Store) Unsettled(ctx context.Context) (stream string, _ error) {
	return jskv.Unsettled(ctx, s.Leases.Stream, s.State.bucket.Stream, s.Bus.Commands, s.Bus.Reports)
}

// MaxPayload is the size of the largest message that the server takes.
func (s *Store) MaxPayload() int { return int(s.Client.Conn.MaxPayload()) }

// Sessions opens the store and runs work on it, and repeats that until ctx ends,
// the connection is closed permanently, or the error is [jskv.ErrIncompatible].
//
// A lost connection cancels work's context. Messages may have been missed and memory streams may be gone, so
// work restarts from the stored data. Each service therefore recovers in only one way: as it does at start-up.
func Sessions(ctx context.Context, opts Options, work func(context.Context, *Store) error) error {
	if err := jsdomain.Check(opts.Domain); err != nil {
		return fmt.Errorf("BALLAST_NATS_DOMAIN: %w", err)
	}
	delays, lastError := backoff.New(20*time.Millisecond, 2*time.Second), ""
	for {
		started := time.Now()
		err := session(ctx, opts, work)
		if ctx.Err() != nil {
			return nil //nolint:nilerr // An error caused by stopping is not a failure.
		}
		opts.Failure.set(err)
		if errors.Is(err, jskv.ErrIncompatible) {
			return err
		}
		if opts.Conn.IsClosed() {
			return errors.Join(nats.ErrConnectionClosed, opts.Conn.LastError())
		}
		if time.Since(started) > jskv.CallTimeout {
			delays.Reset()
			lastError = ""
		}
		if cause := fmt.Sprint(err); cause != lastError {
			opts.Log.Warn("cannot work with the store; will keep trying", "cause", cause)
			lastError = cause
		}
		awaitReconnect(ctx, opts.Conn, delays.Next())
	}
}

func session(ctx context.Context, opts Options, work func(context.Context, *Store) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	dropped := opts.Conn.StatusChanged(nats.RECONNECTING, nats.DISCONNECTED, nats.CLOSED)
	defer opts.Conn.RemoveStatusListener(dropped)
	go func() {
		select {
		case <-dropped:
			cancel(errDisconnected)
		case <-ctx.Done():
		}
	}()

	s, err := declare(opts)
	if err != nil {
		return err
	}
	defer s.Client.JS.CleanupPublisher()
	go s.Client.Failover(ctx, s.State.bucket.Stream)
	if err = s.open(ctx, opts.AsAgent); err == nil {
		err = work(ctx, s)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	// Failover probes one stream. Another's leader, or the cluster's, may be the one that is out of reach.
	if errors.Is(err, jskv.ErrUnavailable) {
		err = withDenial(err, opts.Conn)
		s.Client.TryAnotherServer()
	}
	return err
}

// awaitReconnect waits for the delay, or until a lost connection is back.
func awaitReconnect(ctx context.Context, conn *nats.Conn, delay time.Duration) {
	connected := conn.StatusChanged(nats.CONNECTED)
	defer conn.RemoveStatusListener(connected)
	select {
	case <-connected:
	case <-time.After(delay):
	case <-ctx.Done():
	}
}
