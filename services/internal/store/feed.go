package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// Feed reads a stream in order. It is an ordered consumer, not a KV watcher:
// a watcher can fall silent after a restart, and skips values.
type Feed[T any] struct {
	consumer jetstream.Consumer
	messages jetstream.MessagesContext
	parse    parser[T]
	// backlog is how many more messages the stream held when the last one was sent.
	backlog uint64
	last    uint64
}

// parser turns a message into an entry, or skips it by returning nil.
type parser[T any] func(msg jetstream.Msg, sequence uint64) (*T, error)

// follow opens a feed that lasts until ctx ends.
func follow[T any](ctx context.Context, s *Store, stream jetstream.Stream, config jetstream.OrderedConsumerConfig, parse parser[T]) (*Feed[T], error) {
	name := stream.CachedInfo().Config.Name
	// Failing soon hands the trouble to Sessions, which starts over.
	config.MaxResetAttempts = 1
	config.InactiveThreshold = time.Minute
	consumer, err := stream.OrderedConsumer(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", name, err)
	}
	created := consumer.CachedInfo()
	// Two missed heartbeats reveal a consumer that died with another node of the cluster.
	messages, err := consumer.Messages(jetstream.PullHeartbeat(2 * time.Second))
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", name, err)
	}
	context.AfterFunc(ctx, func() {
		messages.Stop()
		// Nothing waits for this: a consumer that is left behind expires.
		_ = s.conn.Publish(jetstream.DefaultAPIPrefix+"CONSUMER.DELETE."+name+"."+created.Name, nil)
	})
	return &Feed[T]{consumer: consumer, messages: messages, parse: parse, backlog: created.NumPending}, nil
}

// CatchUp handles entries until the feed has reached the end of its stream. What
// it has handled by then is the whole stream as it stood at one moment.
func (f *Feed[T]) CatchUp(ctx context.Context, handle func(T)) error {
	for f.backlog > 0 {
		brief, cancel := context.WithTimeout(ctx, time.Second)
		err := f.next(brief, handle)
		cancel()
		if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
			// The messages that were counted may have expired since.
			err = f.recount(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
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

func (f *Feed[T]) next(ctx context.Context, handle func(T)) error {
	msg, err := f.messages.Next(jetstream.NextContext(ctx))
	if err != nil {
		return err
	}
	meta, err := msg.Metadata()
	if err != nil {
		return err
	}
	f.backlog, f.last = meta.NumPending, meta.Sequence.Stream
	parsed, err := f.parse(msg, meta.Sequence.Stream)
	if parsed != nil && err == nil {
		handle(*parsed)
	}
	return err
}

func (f *Feed[T]) recount(ctx context.Context) error {
	info, err := f.consumer.Info(ctx)
	if err != nil {
		return err
	}
	if info.Delivered.Consumer == 0 || info.Delivered.Stream <= f.last {
		f.backlog = info.NumPending
	}
	return nil
}
