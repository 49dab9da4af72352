package bus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

const submissionsConsumer = "ingest"

// redeliverAfter is how long an ingest that dies with a submission delays the later ones.
const redeliverAfter = 3 * time.Second

// Submission is a message that was published on [events.SubmitSubject].
type Submission struct {
	Sequence uint64
	Data     []byte
}

// TakeSubmissions hands each submission to handle, until ctx ends or handle fails.
//
// All processes share one consumer with one unacknowledged message at a time,
// which keeps stream order. A message is redelivered until handle returns nil for it.
func (b *Bus) TakeSubmissions(ctx context.Context, handle func(context.Context, Submission) error) error {
	consumer, err := jskv.Retry(ctx, func(ctx context.Context) (jetstream.Consumer, error) {
		return b.Submissions.CreateOrUpdateConsumer(ctx, jetstream.ConsumerConfig{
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
			b.takeStatusMessage(ctx, handle)
			_ = backoff.Sleep(ctx, redeliverAfter)
		}
	}()
	for {
		msg, err := messages.Next(jetstream.NextContext(ctx))
		if errors.Is(err, jetstream.ErrNoHeartbeat) {
			// Heartbeats also stop during an election. Fail only if the consumer is gone.
			if _, err = jskv.Retry(ctx, func(ctx context.Context) (jetstream.Consumer, error) {
				return b.Submissions.Consumer(ctx, submissionsConsumer)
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

// takeStatusMessage takes the first submission if it is empty and has a Status header. The NATS
// library takes such a message for a control message from the server and never delivers it,
// so it would block all later ones. After an error the next call tries again.
func (b *Bus) takeStatusMessage(ctx context.Context, handle func(context.Context, Submission) error) {
	info, err := b.Submissions.LeaderInfo(ctx)
	if err != nil || info.State.Msgs == 0 {
		return
	}
	first, err := b.Submissions.GetMsg(ctx, info.State.FirstSeq)
	if err == nil && len(first.Data) == 0 && first.Header.Get("Status") != "" && handle(ctx, Submission{Sequence: first.Sequence}) == nil {
		_ = b.Submissions.DeleteMsg(ctx, first.Sequence)
	}
}

// Reject stores and publishes a rejection. A redelivered submission is rejected only once.
func (b *Bus) Reject(ctx context.Context, rejection events.Rejection) error {
	msg, err := b.client.Encode(events.RejectedSubject, rejection)
	if err != nil {
		return err
	}
	msg.Header.Set(jetstream.MsgIDHeader, fmt.Sprint(b.storeID(), rejection.Sequence))
	_, err = b.client.Write(ctx, msg)
	return err
}
