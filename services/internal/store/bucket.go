package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
)

// A deleted key leaves a marker with this header, as every KV client expects.
const operationHeader, deleteOperation = "KV-Operation", "DEL"

// bucket is a KV bucket, used through its stream.
type bucket struct {
	*stream
	prefix string
}

// hash makes a key of fixed length: an overlong subject closes the connection for good.
func hash(parts ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\x00")))
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

// get reads the key from the bucket's leader, and returns its revision.
func (b bucket) get(ctx context.Context, key string, into events.Payload) (uint64, error) {
	msg, err := b.last(ctx, key)
	if err != nil {
		return 0, err
	}
	return msg.Sequence, decode(msg.Subject, msg.Data, into)
}

// lastOn returns a marker too.
func (b bucket) lastOn(ctx context.Context, subject string) (*jetstream.RawStreamMsg, error) {
	return insist(ctx, func(ctx context.Context) (*jetstream.RawStreamMsg, error) {
		if err := b.checkMandate(ctx); err != nil {
			return nil, err
		}
		return b.GetLastMsgForSubject(ctx, subject)
	})
}

func (b bucket) last(ctx context.Context, key string) (*jetstream.RawStreamMsg, error) {
	msg, err := b.lastOn(ctx, b.prefix+key)
	if errors.Is(err, jetstream.ErrMsgNotFound) || (err == nil && isMarker(msg.Header)) {
		return nil, ErrNotFound
	}
	return msg, err
}

// Stored is a value together with when, and in what place, it was written.
type Stored[T any] struct {
	Value    T
	Sequence uint64
	Time     time.Time
}

// payload is a pointer to a T that can be decoded into.
type payload[T any] interface {
	*T
	events.Payload
}

// followKeys reads the values of the keys that match, from a sequence on, and then each write to them.
func followKeys[T any, P payload[T]](ctx context.Context, s *Store, b bucket, keys string, from uint64) (*Feed[Stored[T]], error) {
	return follow(ctx, s, b, startingAt(from, b.prefix+keys), func(msg jetstream.Msg, sequence uint64) (*Stored[T], error) {
		meta, err := msg.Metadata()
		if err != nil || isMarker(msg.Headers()) {
			return nil, err
		}
		stored := &Stored[T]{Sequence: sequence, Time: meta.Timestamp}
		return stored, decode(msg.Subject(), msg.Data(), P(&stored.Value))
	})
}

func startingAt(sequence uint64, subjects ...string) jetstream.OrderedConsumerConfig {
	return jetstream.OrderedConsumerConfig{FilterSubjects: subjects, DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: max(sequence, 1)}
}

// list reads the values of the keys that match, oldest first. A key that is
// written meanwhile may come twice.
func list[T any, P payload[T]](ctx context.Context, s *Store, b bucket, keys string) (all []Stored[T], err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	feed, err := followKeys[T, P](ctx, s, b, keys, 1)
	if err != nil {
		return nil, err
	}
	err = feed.CatchUp(ctx, func(stored Stored[T]) { all = append(all, stored) })
	return all, err
}

// latest keeps the last value under each name, and sorts them by it.
func latest[T any](all []Stored[T], name func(T) string) []T {
	byName := map[string]T{}
	for _, stored := range all {
		byName[name(stored.Value)] = stored.Value
	}
	values := make([]T, 0, len(byName))
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		values = append(values, byName[name])
	}
	return values
}

func (b bucket) marker(key string) *nats.Msg {
	return &nats.Msg{Subject: b.prefix + key, Header: nats.Header{operationHeader: {deleteOperation}}}
}

func isMarker(header nats.Header) bool {
	return header.Get(operationHeader) != ""
}

func decode(subject string, data []byte, into events.Payload) error {
	if err := events.Decode(data, into); err != nil {
		return fmt.Errorf("unreadable message on %s: %w", subject, err)
	}
	return nil
}

// put writes the key whatever it holds, and returns its new revision. It may write it twice.
func (s *Store) put(ctx context.Context, b bucket, key string, value events.Payload) (uint64, error) {
	msg, err := s.message(b.prefix+key, value)
	if err != nil {
		return 0, err
	}
	return s.deliver(ctx, msg)
}

// deliver insists on a write that does no harm if it is stored twice.
func (s *Store) deliver(ctx context.Context, msg *nats.Msg) (uint64, error) {
	return insist(ctx, func(ctx context.Context) (uint64, error) { return s.write(ctx, msg) })
}

// swap writes the key only if it is at the given revision, where 0 means absent.
// After any error but [ErrConflict], the write may or may not have happened.
func (s *Store) swap(ctx context.Context, b bucket, key string, revision uint64, value events.Payload) (uint64, error) {
	msg, err := s.message(b.prefix+key, value)
	if err != nil {
		return 0, err
	}
	expect(msg, revision)
	return s.writeOnce(ctx, b, msg)
}

func (s *Store) writeOnce(ctx context.Context, b bucket, msg *nats.Msg) (uint64, error) {
	return b.once(ctx, msg, repeatAfter, func(ctx context.Context) (uint64, error) { return s.write(ctx, msg) })
}

// once insists on a conditional write, and returns the sequence that it gave msg.
// A repeat may lose to an earlier attempt, which shows in the event's unique id.
func (b bucket) once(ctx context.Context, msg *nats.Msg, every time.Duration, write func(context.Context) (uint64, error)) (uint64, error) {
	if !b.clustered() {
		// A server that stands alone drops nothing, so a repeat would only slow it further.
		every = callTimeout
	}
	var attempts atomic.Int32
	sequence, err := insistEvery(ctx, every, func(ctx context.Context) (uint64, error) {
		attempts.Add(1)
		return write(ctx)
	})
	if !hasCode(err, codeWrongSequence) {
		return sequence, err
	}
	if attempts.Load() > 1 {
		stored, err := b.last(ctx, strings.TrimPrefix(msg.Subject, b.prefix))
		if err == nil && bytes.Equal(stored.Data, msg.Data) {
			return stored.Sequence, nil
		} else if err != nil && !errors.Is(err, ErrNotFound) {
			return 0, err
		}
	}
	return 0, markConflict(err)
}

func expect(msg *nats.Msg, revision uint64) {
	msg.Header.Set(jetstream.ExpectedLastSubjSeqHeader, strconv.FormatUint(revision, 10))
}

func (s *Store) write(ctx context.Context, msg *nats.Msg) (uint64, error) {
	ack, err := s.js.PublishMsg(ctx, msg)
	if err != nil {
		return 0, err
	}
	return ack.Sequence, nil
}

func markConflict(err error) error {
	if hasCode(err, codeWrongSequence, codeAnotherInFlight) {
		return fmt.Errorf("%w: %w", ErrConflict, err)
	}
	return err
}
