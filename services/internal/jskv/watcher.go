package jskv

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// consumerHeartbeat detects a consumer that died with its server, once two are missed.
	consumerHeartbeat = time.Second
	// pullMessages is how many messages a watcher asks for at a time.
	pullMessages = 500
)

// Filter selects the messages of a stream. The zero value selects all.
type Filter struct {
	// Match is a pattern for a bucket's keys, or for a plain stream's subjects.
	Match string
	// From is the first sequence to read, and Since is the earliest time.
	From        uint64
	Since       *time.Time
	HeadersOnly bool
}

// Watcher reads a stream in order, and skips nothing that the stream still holds.
//
// The NATS library has two such readers, and neither is safe here. Its KV watcher can stop
// silently after a restart, and its ordered consumer continues in a stream that has been replaced.
type Watcher[T any] struct {
	stream *Stream
	filter Filter
	parse  func(Message) (*T, error)
	// lifetime is the context that the watcher was opened with.
	lifetime context.Context

	// These four belong to the current consumer, which may read from a replica that lags. Any error closes it.
	messages      <-chan jetstream.Msg
	closed        <-chan struct{}
	delivered     uint64
	closeConsumer func()

	pending, last uint64
}

// Watch opens a watcher that lasts until ctx ends. Parse turns a message into an entry, or skips it with nil.
func Watch[T any](ctx context.Context, stream *Stream, filter Filter, parse func(Message) (*T, error)) (*Watcher[T], error) {
	w := &Watcher[T]{stream: stream, filter: filter, parse: parse, lifetime: ctx, last: max(filter.From, 1) - 1}
	return w, w.wrap(w.open())
}

// Scan handles the entries that the stream holds now. See [Watcher.CatchUp].
func Scan[T any](ctx context.Context, stream *Stream, filter Filter, parse func(Message) (*T, error), handle func(T)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	w, err := Watch(ctx, stream, filter, parse)
	if err != nil {
		return err
	}
	return w.CatchUp(ctx, handle)
}

// Pending is how many messages follow the last one that was read, as far as the consumer's replica knew then.
func (w *Watcher[T]) Pending() uint64 { return w.pending }

func (w *Watcher[T]) wrap(err error) error {
	if err != nil {
		return fmt.Errorf("read %s: %w", w.stream.Name(), err)
	}
	return nil
}

// open creates a consumer that starts after the last message that was read.
func (w *Watcher[T]) open() error {
	client, config := w.stream.client, jetstream.ConsumerConfig{
		HeadersOnly: w.filter.HeadersOnly, AckPolicy: jetstream.AckNonePolicy,
		Replicas: 1, MemoryStorage: true, InactiveThreshold: time.Minute,
	}
	if w.filter.Match != "" {
		config.FilterSubject = w.stream.keyPrefix + w.filter.Match
	}
	if w.last > 0 {
		config.DeliverPolicy, config.OptStartSeq = jetstream.DeliverByStartSequencePolicy, w.last+1
	} else if w.filter.Since != nil {
		config.DeliverPolicy, config.OptStartTime = jetstream.DeliverByStartTimePolicy, w.filter.Since
	}
	// Each attempt gets a new consumer name, so it may be placed on another server.
	created, err := Retry(w.lifetime, func(ctx context.Context) (jetstream.Consumer, error) {
		return client.JS.CreateConsumer(ctx, w.stream.Name(), config)
	})
	if err != nil {
		return err
	}
	deletion := client.apiPrefix + "CONSUMER.DELETE." + w.stream.Name() + "." + created.CachedInfo().Name
	ctx, cancel := context.WithCancel(w.lifetime)
	context.AfterFunc(ctx, func() { _ = client.Conn.Publish(deletion, nil) }) // If this fails, the consumer expires.
	messages := make(chan jetstream.Msg)
	// A server sends a whole pull at once, and drops a client that is 64 MiB behind. So one pull is open at a time,
	// and its size is bounded. The library's iterator is not used: its buffer has no room for a pull's status messages.
	consuming, err := created.Consume(func(msg jetstream.Msg) {
		select {
		case messages <- msg:
		case <-ctx.Done():
		}
	}, jetstream.PullHeartbeat(consumerHeartbeat), jetstream.PullThresholdMessages(1),
		jetstream.PullMaxMessagesWithBytesLimit(pullMessages, client.pullBytes),
		jetstream.ConsumeErrHandler(func(jetstream.ConsumeContext, error) { cancel() }))
	if err != nil {
		cancel()
		return err
	}
	context.AfterFunc(ctx, consuming.Stop)
	w.messages, w.closed, w.closeConsumer = messages, ctx.Done(), cancel
	w.delivered, w.pending = 0, created.CachedInfo().NumPending
	return nil
}

// reopen replaces the consumer, unless the stream has lost what was read from it.
func (w *Watcher[T]) reopen() error {
	w.closeConsumer()
	info, err := w.stream.LeaderInfo(w.lifetime)
	if err != nil {
		return w.wrap(err)
	}
	if !info.Created.Equal(w.stream.CachedInfo().Created) || info.State.LastSeq < w.last {
		return w.wrap(errors.New("the stream has been replaced or emptied"))
	}
	return w.wrap(w.open())
}

// leaderEnd returns the sequence of the last matching message on a bucket's leader. It is zero on a single
// server, which cannot lag, and for a plain stream, whose messages expire, so that no reader needs them all.
func (w *Watcher[T]) leaderEnd(ctx context.Context) (uint64, error) {
	if w.stream.keyPrefix == "" || !w.stream.clustered() {
		return 0, nil
	}
	if w.filter.Match == "" {
		info, err := w.stream.LeaderInfo(ctx)
		if err != nil || info.State.Msgs == 0 {
			return 0, err
		}
		return info.State.LastSeq, nil
	}
	msg, err := w.stream.lastMessage(ctx, w.stream.keyPrefix+w.filter.Match)
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return msg.Sequence, nil
}

// CatchUp handles entries up to the end of the stream. Together they are a
// consistent snapshot, from a moment no earlier than when the watcher was opened.
func (w *Watcher[T]) CatchUp(ctx context.Context, handle func(T)) error {
	// A consumer that sends nothing for this long has died or lost its leader.
	const idleTimeout = 2 * consumerHeartbeat
	idle := time.NewTimer(idleTimeout)
	defer idle.Stop()
	end, err := w.leaderEnd(ctx)
	for progressed := time.Now(); err == nil && (w.pending > 0 || w.last < end); {
		before := w.last
		idle.Reset(idleTimeout)
		err = w.step(ctx, idle.C, handle)
		switch {
		case w.last > before:
			progressed = time.Now()
		case time.Since(progressed) > 2*CallTimeout:
			return fmt.Errorf("%w: a copy of a stream stays behind its leader", ErrUnavailable)
		case errors.Is(err, errIdle):
			// The consumer is dead, or the pending messages have been removed.
			if err = w.reopen(); err == nil {
				end, err = w.leaderEnd(ctx)
			}
		}
	}
	return err
}

// Run handles entries until ctx ends or the watcher fails.
func (w *Watcher[T]) Run(ctx context.Context, handle func(T)) error {
	for {
		if err := w.step(ctx, nil, handle); err != nil {
			return err
		}
	}
}

// Next waits for one entry.
func (w *Watcher[T]) Next(ctx context.Context) (entry T, err error) {
	for found := false; !found && err == nil; {
		err = w.step(ctx, nil, func(next T) { entry, found = next, true })
	}
	return entry, err
}

var errIdle = errors.New("the consumer has sent nothing")

// step handles at most one entry. It returns errIdle if idle, which may be nil, fires first.
func (w *Watcher[T]) step(ctx context.Context, idle <-chan time.Time, handle func(T)) error {
	var msg jetstream.Msg
	select {
	case msg = <-w.messages:
	case <-idle:
		return errIdle
	case <-w.closed:
	case <-ctx.Done():
	}
	if msg == nil && ctx.Err() != nil {
		return ctx.Err()
	} else if msg == nil {
		return w.reopen()
	}
	meta, err := msg.Metadata()
	if err != nil {
		return err
	}
	w.delivered++
	if meta.Sequence.Consumer != w.delivered {
		return w.reopen()
	}
	w.pending = meta.NumPending
	// A replica that lags may start a consumer before the requested sequence.
	if meta.Sequence.Stream <= w.last {
		return nil
	}
	w.last = meta.Sequence.Stream
	parsed, err := w.parse(w.stream.message(msg.Subject(), msg.Headers(), msg.Data(), w.last, meta.Timestamp))
	if parsed != nil && err == nil {
		handle(*parsed)
	}
	return err
}
