package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

const (
	// feedHeartbeat reveals, when two are missed, a consumer that died with its server.
	feedHeartbeat = time.Second
	// pullMessages is how many messages a feed asks for at a time.
	pullMessages = 500
)

// Feed reads a stream in order, and skips nothing that the stream still holds.
//
// It is not a KV watcher, which can fall silent after a restart, nor the client's
// ordered consumer, which would carry on in a stream that has been replaced.
type Feed[T any] struct {
	// reopen replaces the tap with one that starts after the last message.
	reopen func() error
	// end is where the leader's copy of the stream ends. A tap may sit on a copy that lags.
	end   func(context.Context) (uint64, error)
	tap   *tap
	parse parser[T]

	// backlog is how many more messages the tap's copy of the stream held when the last one was sent.
	backlog uint64
	last    uint64
}

// parser turns a message into an entry, or skips it by returning nil.
type parser[T any] func(msg jetstream.Msg, sequence uint64) (*T, error)

// tap is one consumer.
type tap struct {
	// pending is how many messages it had to send when it was made.
	pending   uint64
	messages  jetstream.MessagesContext
	delivered uint64
	close     func()
}

// source is a stream, or a bucket that is read as one.
type source interface {
	name() string
	end(ctx context.Context, subjects []string) (uint64, error)
	checkUnbroken(ctx context.Context, sequence uint64) error
}

// follow opens a feed that lasts until ctx ends.
func follow[T any](ctx context.Context, s *Store, from source, config jetstream.OrderedConsumerConfig, parse parser[T]) (*Feed[T], error) {
	f := &Feed[T]{parse: parse, last: max(config.OptStartSeq, 1) - 1}
	open := func() error {
		tap, err := s.openTap(ctx, from.name(), consumerConfig(config, f.last))
		if err != nil {
			return fmt.Errorf("read %s: %w", from.name(), err)
		}
		f.tap, f.backlog = tap, tap.pending
		return nil
	}
	f.reopen = func() error {
		f.tap.close()
		if err := from.checkUnbroken(ctx, f.last); err != nil {
			return fmt.Errorf("read %s: %w", from.name(), err)
		}
		return open()
	}
	f.end = func(ctx context.Context) (uint64, error) { return from.end(ctx, config.FilterSubjects) }
	return f, open()
}

// checkUnbroken returns an error unless the stream is the one that was opened, and has come as far as a sequence.
func (s *stream) checkUnbroken(ctx context.Context, sequence uint64) error {
	info, err := s.info(ctx)
	if err == nil && (!info.Created.Equal(s.CachedInfo().Created) || info.State.LastSeq < sequence) {
		err = errors.New("the stream has been replaced or emptied")
	}
	return err
}

// end is zero for a plain stream: its messages expire, so no reader counts on having them all.
func (*stream) end(context.Context, []string) (uint64, error) { return 0, nil }

// end returns the sequence of the last write to any of the subjects, or to any at all.
// It is zero on a server that stands alone, whose one copy cannot lag.
func (b bucket) end(ctx context.Context, subjects []string) (end uint64, err error) {
	if !b.clustered() {
		return 0, nil
	}
	if len(subjects) == 0 {
		info, err := b.info(ctx)
		if err != nil || info.State.Msgs == 0 {
			return 0, err
		}
		return info.State.LastSeq, nil
	}
	for _, subject := range subjects {
		if msg, err := b.lastOn(ctx, subject); err == nil {
			end = max(end, msg.Sequence)
		} else if !errors.Is(err, jetstream.ErrMsgNotFound) {
			return 0, err
		}
	}
	return end, nil
}

func consumerConfig(wanted jetstream.OrderedConsumerConfig, after uint64) jetstream.ConsumerConfig {
	config := jetstream.ConsumerConfig{
		DeliverPolicy: wanted.DeliverPolicy, OptStartTime: wanted.OptStartTime, HeadersOnly: wanted.HeadersOnly,
		AckPolicy: jetstream.AckNonePolicy, Replicas: 1, MemoryStorage: true, InactiveThreshold: time.Minute,
	}
	if after > 0 || wanted.OptStartSeq > 0 {
		config.DeliverPolicy, config.OptStartSeq, config.OptStartTime = jetstream.DeliverByStartSequencePolicy, after+1, nil
	}
	if len(wanted.FilterSubjects) == 1 {
		config.FilterSubject = wanted.FilterSubjects[0]
	} else {
		config.FilterSubjects = wanted.FilterSubjects
	}
	return config
}

func (s *Store) openTap(ctx context.Context, stream string, config jetstream.ConsumerConfig) (*tap, error) {
	// Each attempt has a new name, and so a new chance of a server that is up.
	consumer, err := insist(ctx, func(ctx context.Context) (jetstream.Consumer, error) {
		return s.js.CreateConsumer(ctx, stream, config)
	})
	if err != nil {
		return nil, err
	}
	deletion := jetstream.DefaultAPIPrefix + "CONSUMER.DELETE." + stream + "." + consumer.CachedInfo().Name
	// A server sends all that is asked for at once, and drops a client that is 64 MiB behind.
	// So one pull is open at a time, and its size is bounded.
	messages, err := consumer.Messages(jetstream.PullHeartbeat(feedHeartbeat), jetstream.PullThresholdMessages(1),
		jetstream.PullMaxMessagesWithBytesLimit(pullMessages, s.pullBytes))
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(ctx, func() {
		messages.Stop()
		// Nothing waits for this: a consumer that is left behind expires.
		_ = s.conn.Publish(deletion, nil)
	})
	return &tap{pending: consumer.CachedInfo().NumPending, messages: messages, close: cancel}, nil
}

// CatchUp handles entries until the feed has reached the end of its stream. What
// it has handled by then is the whole stream as it stood at one moment, which is
// no earlier than when the feed was opened.
func (f *Feed[T]) CatchUp(ctx context.Context, handle func(T)) error {
	// A tap may well be slow, but one that is silent this long has died or lost its leader.
	const patience = 2 * feedHeartbeat
	end, err := f.end(ctx)
	for moved := time.Now(); err == nil && (f.backlog > 0 || f.last < end); {
		before := f.last
		brief, cancel := context.WithTimeout(ctx, patience)
		err = f.next(brief, handle)
		cancel()
		switch {
		case f.last > before:
			moved = time.Now()
		case time.Since(moved) > 2*callTimeout:
			return fmt.Errorf("%w: a copy of a stream stays behind its leader", errUnavailable)
		case errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, errUnavailable) && ctx.Err() == nil:
			// Or the messages that were counted have been removed since.
			if err = f.reopen(); err == nil {
				end, err = f.end(ctx)
			}
		}
	}
	return err
}

// Run handles entries until ctx ends or the feed fails.
func (f *Feed[T]) Run(ctx context.Context, handle func(T)) error {
	for {
		if err := f.next(ctx, handle); err != nil {
			return err
		}
	}
}

// Next waits for one entry.
func (f *Feed[T]) Next(ctx context.Context) (entry T, err error) {
	for found := false; !found && err == nil; {
		err = f.next(ctx, func(next T) { entry, found = next, true })
	}
	return entry, err
}

// next handles at most one entry.
func (f *Feed[T]) next(ctx context.Context, handle func(T)) error {
	msg, err := f.tap.messages.Next(jetstream.NextContext(ctx))
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	} else if err != nil {
		return f.reopen()
	}
	meta, err := msg.Metadata()
	if err != nil {
		return err
	}
	if f.tap.delivered++; meta.Sequence.Consumer != f.tap.delivered {
		return f.reopen()
	}
	// A copy that lags may start a tap earlier than it was told to.
	if f.backlog = meta.NumPending; meta.Sequence.Stream <= f.last {
		return nil
	}
	f.last = meta.Sequence.Stream
	parsed, err := f.parse(msg, f.last)
	if parsed != nil && err == nil {
		handle(*parsed)
	}
	return err
}
