package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
)

// weightsInFlight is how many writes go out before their answers are awaited.
const weightsInFlight = 256

// weightsConfig is a bucket in memory that announces each value as it stores it.
func weightsConfig() jetstream.StreamConfig {
	config := bucketConfig(events.WeightsBucket)
	config.Storage = jetstream.MemoryStorage
	config.RePublish = &jetstream.RePublish{
		Source:      bucketPrefix(events.WeightsBucket) + "*",
		Destination: events.WeightsPrefix + "{{wildcard(1)}}",
	}
	// A direct get has its key in the subject, so a client can be allowed just one.
	config.AllowDirect = true
	return config
}

// Weights reads a service's latest weights.
func (s *Store) Weights(ctx context.Context, serviceID string) (weights events.Weights, err error) {
	_, err = s.weights.get(ctx, events.Token(serviceID), &weights)
	return weights, err
}

// WatchWeights has handle called, one call at a time, with the weights that are
// published on a subject from now until ctx ends. It drops what handle is too slow for.
func (s *Store) WatchWeights(ctx context.Context, subject string, handle func(events.Weights)) error {
	return s.subscribe(ctx, subject, "", func(msg *nats.Msg) {
		var weights events.Weights
		if err := decode(msg.Subject, msg.Data, &weights); err != nil {
			s.log.Warn("skipping a message", "cause", err)
			return
		}
		handle(weights)
	})
}

// SampleWeights is [Store.WatchWeights] for every service at once. It decodes only
// the weights that are wanted, by the token of their service's id and whether they may tell of calls.
func (s *Store) SampleWeights(ctx context.Context, wanted func(token string, called bool) bool, handle func(events.Weights)) error {
	return s.subscribe(ctx, events.WeightsPrefix+"*", "", func(msg *nats.Msg) {
		var weights events.Weights
		called := bytes.Contains(msg.Data, []byte(`"callsPerSecond"`))
		if wanted(strings.TrimPrefix(msg.Subject, events.WeightsPrefix), called) && events.Decode(msg.Data, &weights) == nil {
			handle(weights)
		}
	})
}

// WeightsWriter writes the weights bucket. Each write is conditional on the
// revision that the writer has read or written, so a leader that was overtaken
// cannot bring back a removed node. After an error it must be opened again.
type WeightsWriter struct {
	store     *Store
	revisions map[string]uint64 // by subject
	last      uint64            // the highest of revisions
}

type revisionEntry struct {
	subject  string
	revision uint64
}

// OpenWeights reads the revisions in the weights bucket.
func (s *Store) OpenWeights(ctx context.Context) (*WeightsWriter, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	config := jetstream.OrderedConsumerConfig{HeadersOnly: true}
	feed, err := follow(ctx, s, s.weights, config, func(msg jetstream.Msg, sequence uint64) (*revisionEntry, error) {
		return &revisionEntry{msg.Subject(), sequence}, nil
	})
	if err != nil {
		return nil, err
	}
	w := &WeightsWriter{store: s, revisions: map[string]uint64{}}
	return w, feed.CatchUp(ctx, w.note)
}

func (w *WeightsWriter) note(entry revisionEntry) {
	w.revisions[entry.subject], w.last = entry.revision, max(w.last, entry.revision)
}

// Check returns an error unless the bucket is as the writer left it. A cluster
// can lose a bucket in memory with no break in the writer's connection.
func (w *WeightsWriter) Check(ctx context.Context) error {
	info, err := w.store.weights.info(ctx)
	if err != nil {
		return fmt.Errorf("read the weights bucket: %w", err)
	}
	if state := info.State; state.Msgs != uint64(len(w.revisions)) || state.Msgs > 0 && state.LastSeq != w.last {
		return errors.New("the weights bucket was emptied, or has another writer")
	}
	return nil
}

// Publish stores and announces the weights of any number of services, each listed once.
func (w *WeightsWriter) Publish(ctx context.Context, all []events.Weights) error {
	for chunk := range slices.Chunk(all, weightsInFlight) {
		if err := w.publish(ctx, chunk); err != nil {
			return fmt.Errorf("publish weights: %w", markConflict(err))
		}
	}
	return nil
}

func (w *WeightsWriter) publish(ctx context.Context, chunk []events.Weights) error {
	s := w.store
	writes := make([]jetstream.PubAckFuture, 0, len(chunk))
	for _, weights := range chunk {
		weights.Store = s.id
		msg, err := s.message(s.weights.prefix+events.Token(weights.ServiceID), weights)
		if err != nil {
			// One service must not keep the others from their weights.
			s.log.Warn("cannot publish a service's weights", "service", weights.ServiceID, "cause", err)
			continue
		}
		expect(msg, w.revisions[msg.Subject])
		write, err := s.js.PublishMsgAsync(msg)
		if err != nil {
			return err
		}
		writes = append(writes, write)
	}
	for _, write := range writes {
		select {
		case ack := <-write.Ok():
			w.note(revisionEntry{write.Msg().Subject, ack.Sequence})
		case err := <-write.Err():
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
