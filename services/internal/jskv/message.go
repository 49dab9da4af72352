package jskv

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
)

// Message is a message that was read from a stream or a bucket.
type Message struct {
	Subject string
	// Key is the subject without the bucket's prefix.
	Key      string
	Data     []byte
	Sequence uint64
	Time     time.Time
	// Deleted marks a tombstone.
	Deleted bool
}

func (s *Stream) message(subject string, header nats.Header, data []byte, sequence uint64, at time.Time) Message {
	return Message{subject, strings.TrimPrefix(subject, s.keyPrefix), data, sequence, at, header.Get(operationHeader) != ""}
}

// Decode reads the message's CloudEvent.
func (m Message) Decode(into events.Payload) error {
	if err := events.Decode(m.Data, into); err != nil {
		return fmt.Errorf("unreadable message on %s: %w", m.Subject, err)
	}
	return nil
}

// Entry is a decoded value, with the sequence and time of its write.
type Entry[T any] struct {
	Value    T
	Sequence uint64
	Time     time.Time
}

// payload is a pointer to a T that can be decoded into.
type payload[T any] interface {
	*T
	events.Payload
}

// ParseEntry is the parser for keys that all hold a T. It skips deletions.
func ParseEntry[T any, P payload[T]](msg Message) (*Entry[T], error) {
	if msg.Deleted {
		return nil, nil
	}
	entry := &Entry[T]{Sequence: msg.Sequence, Time: msg.Time}
	return entry, msg.Decode(P(&entry.Value))
}

// List reads the values of the keys that match, sorted by name. Of values with the same name, it keeps the newest.
func List[T any, P payload[T]](ctx context.Context, b Bucket, match string, name func(T) string) ([]T, error) {
	byName := map[string]T{}
	err := Scan(ctx, b.Stream, Filter{Match: match}, ParseEntry[T, P], func(entry Entry[T]) { byName[name(entry.Value)] = entry.Value })
	return SortedByKey(byName), err
}

// SortedByKey returns a map's values in the order of their keys. The slice is never nil.
func SortedByKey[T any](byKey map[string]T) []T {
	values := make([]T, 0, len(byKey))
	for _, key := range slices.Sorted(maps.Keys(byKey)) {
		values = append(values, byKey[key])
	}
	return values
}
