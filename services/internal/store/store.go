// Package store is the services' one way to NATS: the buckets and streams, and
// typed reads and writes on them.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/request/limit"
)

var (
	// ErrNotFound means that the key has no value.
	ErrNotFound = errors.New("not found")
	// ErrConflict means that another writer came first.
	ErrConflict = errors.New("another writer came first")
	// ErrTooLarge means that the value exceeds the server's max_payload.
	ErrTooLarge = errors.New("too large for the NATS server")
	// ErrIncompatible marks a server or stored data that no retry will make usable.
	ErrIncompatible = errors.New("cannot use this NATS server")

	errDisconnected = errors.New("lost the connection to NATS")
)

// Options says how a service reaches the store.
type Options struct {
	Conn *nats.Conn
	// Service is the name that the service's events give as their source.
	Service string
	// Replicas is the fewest copies of each stream. A cluster gets at least three whatever it says.
	Replicas int
	// AsAgent keeps to what the agent's role allows: the store creates nothing,
	// and can read only the state bucket and the commands.
	AsAgent bool
	Log     *slog.Logger
}

// Store is an open set of buckets and streams.
type Store struct {
	conn     *nats.Conn
	js       jetstream.JetStream
	source   string
	replicas int
	log      *slog.Logger
	// pullBytes is how much a feed asks for at a time. A larger message would stall it.
	pullBytes int

	id                     string
	requests, state, fleet bucket
	weights, config        bucket
	submissions, reserve   *stream
	commands, reports      *stream
	outcomes               *stream
	// streams holds all that are open.
	streams []*stream

	room       room
	tenure     tenure
	aliasReads *convoy[string, map[string]*aliasRead]
}

// Open checks the server, and creates the buckets and streams that it lacks.
func Open(ctx context.Context, opts Options) (*Store, error) {
	s, err := connect(opts)
	if err != nil {
		return nil, err
	}
	return s, s.ensureLayout(ctx, opts.AsAgent)
}

func connect(opts Options) (*Store, error) {
	version := opts.Conn.ConnectedServerVersion()
	if version == "" {
		return nil, errors.Join(errors.New("not connected to NATS"), opts.Conn.LastError())
	}
	if err := checkVersion(version); err != nil {
		return nil, err
	}
	js, err := jetstream.New(opts.Conn, jetstream.WithDefaultTimeout(callTimeout),
		jetstream.WithPublishAsyncTimeout(callTimeout))
	s := &Store{conn: opts.Conn, js: js, source: "/ballast/" + opts.Service, replicas: opts.Replicas, log: opts.Log}
	// A message counts with its subjects, and may have been stored before max_payload was lowered.
	const subjectRoom = 8 << 10
	s.pullBytes = max(s.MaxPayload(), limit.PayloadBytes) + subjectRoom
	s.aliasReads = newConvoy(func(string) float64 { return 0 }, s.readAliases)
	return s, err
}

// ID tells this store from one that has replaced it.
func (s *Store) ID() string { return s.id }

// MaxPayload is the size of the largest message that the server takes.
func (s *Store) MaxPayload() int { return int(s.conn.MaxPayload()) }

// Sessions runs work on a freshly opened store, again and again, until ctx ends,
// the connection is closed for good, or the error is [ErrIncompatible].
//
// A lost connection cancels work's context: messages may have been missed and
// memory streams may be gone, so work starts over from what is stored. That
// leaves each service one path of recovery, the one that it takes at start-up.
func Sessions(ctx context.Context, opts Options, work func(context.Context, *Store) error) error {
	const shortestPause, longestPause = 20 * time.Millisecond, 2 * time.Second
	pause, lastError := shortestPause, ""
	for {
		started := time.Now()
		err := session(ctx, opts, work)
		if ctx.Err() != nil {
			return nil //nolint:nilerr // Whatever a stop interrupts is no fault.
		}
		if errors.Is(err, ErrIncompatible) {
			return err
		}
		if opts.Conn.IsClosed() {
			return errors.Join(nats.ErrConnectionClosed, opts.Conn.LastError())
		}
		if time.Since(started) > callTimeout {
			pause, lastError = shortestPause, ""
		}
		if cause := fmt.Sprint(err); cause != lastError {
			opts.Log.Warn("cannot work with the store; will keep trying", "cause", cause)
			lastError = cause
		}
		awaitReconnect(ctx, opts.Conn, pause)
		pause = min(2*pause, longestPause)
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

	s, err := connect(opts)
	if err != nil {
		return err
	}
	defer s.js.CleanupPublisher()
	go roam(ctx, opts, s.js)
	if err = s.ensureLayout(ctx, opts.AsAgent); err == nil {
		err = work(ctx, s)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// awaitReconnect waits out the pause, unless a lost connection returns sooner.
func awaitReconnect(ctx context.Context, conn *nats.Conn, pause time.Duration) {
	connected := conn.StatusChanged(nats.CONNECTED)
	defer conn.RemoveStatusListener(connected)
	select {
	case <-connected:
	case <-time.After(pause):
	case <-ctx.Done():
	}
}

func (s *Store) message(subject string, payload events.Payload) (*nats.Msg, error) {
	// The server counts headers towards its limit.
	const headerRoom = 512
	data, err := events.Encode(s.source, payload)
	if err != nil {
		return nil, err
	}
	if limit := s.MaxPayload() - headerRoom; len(data) > limit {
		return nil, fmt.Errorf("%w: %d bytes, where its max_payload leaves room for %d", ErrTooLarge, len(data), limit)
	}
	return &nats.Msg{Subject: subject, Data: data, Header: nats.Header{"Content-Type": {events.ContentType}}}, nil
}

// send publishes without waiting for an answer, for events that can be made again.
func (s *Store) send(subject string, payload events.Payload) error {
	msg, err := s.message(subject, payload)
	if err != nil {
		return err
	}
	return s.conn.PublishMsg(msg)
}

// subscribe hands over a subject's messages, one at a time, until ctx ends. With a
// queue, each message goes to only one of the subscribers that name it.
func (s *Store) subscribe(ctx context.Context, subject, queue string, handle nats.MsgHandler) error {
	subscription, err := s.conn.QueueSubscribe(subject, queue, handle)
	if err != nil {
		return fmt.Errorf("subscribe to %s: %w", subject, err)
	}
	context.AfterFunc(ctx, func() { _ = subscription.Unsubscribe() })
	return nil
}
