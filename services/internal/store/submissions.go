package store

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
)

const submissionsConsumer = "ingest"

// redeliverAfter is how long a dead ingest can hold up the submissions behind its own.
const redeliverAfter = 3 * time.Second

// Submission is a message that was published on [events.SubmitSubject].
type Submission struct {
	Sequence uint64
	Data     []byte
}

// TakeSubmissions hands each submission to handle, until ctx ends or handle fails.
//
// All processes share one consumer that has one message out at a time, which is
// what keeps stream order. A message comes again until handle returns nil for it.
func (s *Store) TakeSubmissions(ctx context.Context, handle func(context.Context, Submission) error) error {
	consumer, err := insist(ctx, func(ctx context.Context) (jetstream.Consumer, error) {
		return s.submissions.CreateOrUpdateConsumer(ctx, jetstream.ConsumerConfig{
			Durable:       submissionsConsumer,
			AckPolicy:     jetstream.AckExplicitPolicy,
			AckWait:       redeliverAfter,
			MaxAckPending: 1,
		})
	})
	if err != nil {
		return fmt.Errorf("read submissions: %w", err)
	}
	messages, err := consumer.Messages(jetstream.PullHeartbeat(2 * time.Second))
	if err != nil {
		return fmt.Errorf("read submissions: %w", err)
	}
	defer messages.Stop()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		for ctx.Err() == nil {
			s.takeLookalike(ctx, handle)
			_ = sleep(ctx, redeliverAfter)
		}
	}()
	for {
		msg, err := messages.Next(jetstream.NextContext(ctx))
		if errors.Is(err, jetstream.ErrNoHeartbeat) {
			// An election is no reason to end the session. A consumer that is gone is.
			if _, err = insist(ctx, func(ctx context.Context) (jetstream.Consumer, error) {
				return s.submissions.Consumer(ctx, submissionsConsumer)
			}); err == nil {
				continue
			}
		}
		if err != nil {
			return fmt.Errorf("read submissions: %w", err)
		}
		meta, err := msg.Metadata()
		if err != nil {
			return err
		}
		if err := handle(ctx, Submission{Sequence: meta.Sequence.Stream, Data: msg.Data()}); err != nil {
			return err
		}
		if err := msg.Ack(); err != nil {
			return err
		}
	}
}

// takeLookalike takes the first submission if it is empty and has a Status header. The
// client mistakes such a message for a notice from the server, and never hands it over,
// so it would hold up all others for good. After an error the next call tries again.
func (s *Store) takeLookalike(ctx context.Context, handle func(context.Context, Submission) error) {
	info, err := s.submissions.info(ctx)
	if err != nil || info.State.Msgs == 0 {
		return
	}
	first, err := s.submissions.GetMsg(ctx, info.State.FirstSeq)
	if err == nil && len(first.Data) == 0 && first.Header.Get("Status") != "" && handle(ctx, Submission{Sequence: first.Sequence}) == nil {
		_ = s.submissions.DeleteMsg(ctx, first.Sequence)
	}
}

// Reject stores and announces a rejection, once however often its message comes.
func (s *Store) Reject(ctx context.Context, rejection events.Rejection) error {
	msg, err := s.message(events.RejectedSubject, rejection)
	if err != nil {
		return err
	}
	msg.Header.Set(jetstream.MsgIDHeader, fmt.Sprint(s.id, rejection.Sequence))
	_, err = s.deliver(ctx, msg)
	return err
}
