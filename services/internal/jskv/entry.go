package jskv

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
)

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

// WatchEntries is [Watch] for keys that all hold a T. It skips deletions.
func WatchEntries[T any, P payload[T]](ctx context.Context, b Bucket, filter Filter) (*Watcher[Entry[T]], error) {
	return Watch(ctx, b.Stream, filter, func(msg Message) (*Entry[T], error) {
		if msg.Deleted {
			return nil, nil
		}
		entry := &Entry[T]{Sequence: msg.Sequence, Time: msg.Time}
		return entry, msg.Decode(P(&entry.Value))
	})
}

// List reads the keys that match, sorted by name. Of entries with the same name, it keeps the newest.
func List[T any, P payload[T]](ctx context.Context, b Bucket, match string, name func(T) string) ([]Entry[T], error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watcher, err := WatchEntries[T, P](ctx, b, Filter{Match: match})
	if err != nil {
		return nil, err
	}
	byName := map[string]Entry[T]{}
	err = watcher.CatchUp(ctx, func(entry Entry[T]) { byName[name(entry.Value)] = entry })
	return slices.SortedFunc(maps.Values(byName), func(a, b Entry[T]) int { return strings.Compare(name(a.Value), name(b.Value)) }), err
}

// ListValues is [List] without sequences and times. The slice is never nil.
func ListValues[T any, P payload[T]](ctx context.Context, b Bucket, match string, name func(T) string) ([]T, error) {
	entries, err := List[T, P](ctx, b, match, name)
	values := make([]T, len(entries))
	for i, entry := range entries {
		values[i] = entry.Value
	}
	return values, err
}
