package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// weightsInFlight is how many writes go out before their answers are awaited.
const weightsInFlight = 256

// Weights stores each service's latest weights, in memory. The server publishes each value as it stores it.
type Weights struct {
	client  *jskv.Client
	bucket  jskv.Bucket
	storeID func() string
}

func newWeights(client *jskv.Client, storeID func() string) *Weights {
	return &Weights{client: client, storeID: storeID, bucket: client.DeclareBucket(events.WeightsBucket, jetstream.StreamConfig{
		Storage:   jetstream.MemoryStorage,
		RePublish: &jetstream.RePublish{Source: jskv.Subject(events.WeightsBucket, "*"), Destination: events.WeightsPrefix + "{{wildcard(1)}}"},
		// A direct get has its key in the subject, so a client's permission can be limited to one key.
		AllowDirect: true,
	})}
}

// Get reads a service's latest weights.
func (w *Weights) Get(ctx context.Context, serviceID string) (weights events.Weights, err error) {
	_, err = w.bucket.Get(ctx, events.Token(serviceID), &weights)
	return weights, err
}

// WeightsWriter writes the weights bucket. Each write is conditional on the revision that the writer has read or
// written, so a leader that has been replaced cannot bring back a removed node. After an error it must be opened again.
type WeightsWriter struct {
	weights   *Weights
	revisions map[string]uint64 // by subject
	last      uint64            // the highest of revisions
	// peak is the most revisions that there have been since the map was made.
	peak int
}

// OpenWriter reads the revisions in the weights bucket.
func (w *Weights) OpenWriter(ctx context.Context) (*WeightsWriter, error) {
	writer := &WeightsWriter{weights: w, revisions: map[string]uint64{}}
	return writer, jskv.Scan(ctx, w.bucket.Stream, jskv.Filter{HeadersOnly: true}, raw, func(msg jskv.Message) { writer.setRevision(msg.Subject, msg.Sequence) })
}

func raw(msg jskv.Message) (*jskv.Message, error) { return &msg, nil }

func (w *WeightsWriter) setRevision(subject string, revision uint64) {
	w.revisions[subject], w.last = revision, max(w.last, revision)
}

// Check returns an error unless the bucket is as the writer left it. A cluster
// can lose a memory bucket while the writer stays connected.
func (w *WeightsWriter) Check(ctx context.Context) error {
	info, err := w.weights.bucket.LeaderInfo(ctx)
	if err != nil {
		return fmt.Errorf("read the weights bucket: %w", err)
	}
	if state := info.State; state.Msgs != uint64(len(w.revisions)) || state.Msgs > 0 && state.LastSeq != w.last {
		return errors.New("the weights bucket was emptied, or has another writer")
	}
	return nil
}

// Tokens returns the tokens of the services that have weights.
func (w *WeightsWriter) Tokens() (tokens []string) {
	for subject := range w.revisions {
		tokens = append(tokens, strings.TrimPrefix(subject, weightsSubject("")))
	}
	return tokens
}

func weightsSubject(token string) string { return jskv.Subject(events.WeightsBucket, token) }

// Erase removes the weights of services, by their tokens. No one is told.
func (w *WeightsWriter) Erase(ctx context.Context, tokens []string) error {
	w.peak = max(w.peak, len(w.revisions))
	var older, newest []jskv.Message
	for _, token := range tokens {
		stored := jskv.Message{Key: token, Sequence: w.revisions[weightsSubject(token)]}
		delete(w.revisions, weightsSubject(token))
		switch stored.Sequence {
		case 0:
		case w.last:
			newest = append(newest, stored)
		default:
			older = append(older, stored)
		}
	}
	if len(w.revisions) < w.peak/4 {
		w.revisions, w.peak = lists.Shrunk(w.revisions), 0
	}
	erase := func(ctx context.Context, msg jskv.Message) error {
		return w.weights.bucket.Erase(ctx, msg.Key, msg.Sequence)
	}
	err := jskv.EraseEach(ctx, older, erase)
	if err == nil && len(newest) > 0 {
		err = w.rewriteAny(ctx)
	}
	if err != nil {
		return err
	}
	return jskv.EraseEach(ctx, newest, erase)
}

// rewriteAny writes some service's weights again, so that the bucket's last message is one that stays.
func (w *WeightsWriter) rewriteAny(ctx context.Context) error {
	for subject := range w.revisions {
		var weights events.Weights
		if _, err := w.weights.bucket.Get(ctx, strings.TrimPrefix(subject, weightsSubject("")), &weights); err != nil {
			return err
		}
		return w.Publish(ctx, []events.Weights{weights})
	}
	return nil
}

// Publish stores the weights of any number of services, each listed once.
func (w *WeightsWriter) Publish(ctx context.Context, all []events.Weights) error {
	for chunk := range slices.Chunk(all, weightsInFlight) {
		if err := w.publish(ctx, chunk); err != nil {
			return fmt.Errorf("publish weights: %w", jskv.WrapConflict(err))
		}
	}
	return nil
}

func (w *WeightsWriter) publish(ctx context.Context, chunk []events.Weights) error {
	writes := make(map[string]jetstream.PubAckFuture, len(chunk)) // by subject
	for _, weights := range chunk {
		weights.Store = w.weights.storeID()
		msg, err := w.weights.bucket.Encode(events.Token(weights.ServiceID), weights)
		if err != nil {
			// The other services must still get their weights.
			w.weights.client.Log.Warn("cannot publish a service's weights", "service", weights.ServiceID, "cause", err)
			continue
		}
		jskv.Expect(msg, w.revisions[msg.Subject])
		write, err := w.weights.client.PublishAsync(msg)
		if err != nil {
			return err
		}
		writes[msg.Subject] = write
	}
	for subject, write := range writes {
		select {
		case ack := <-write.Ok():
			w.setRevision(subject, ack.Sequence)
		case err := <-write.Err():
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
