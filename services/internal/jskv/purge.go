package jskv

import (
	"context"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"
)

// Erase removes a key without leaving a tombstone, unless it has been written since the revision. Watchers are not told.
//
// On a cluster, a watcher with no filter reads up to the bucket's last sequence. If a
// bucket has such watchers, its last message may be erased only when no other is left.
func (b Bucket) Erase(ctx context.Context, key string, revision uint64) error {
	_, err := Retry(ctx, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, b.Purge(ctx, jetstream.WithPurgeSubject(b.keyPrefix+key), jetstream.WithPurgeSequence(revision+1))
	})
	return err
}

// EraseEach calls erase for a few items at a time, so that other calls are not held up, and stops at an error.
func EraseEach[T any](ctx context.Context, items []T, erase func(context.Context, T) error) error {
	const parallel = 4
	erasing, ctx := errgroup.WithContext(ctx)
	erasing.SetLimit(parallel)
	for _, item := range items {
		erasing.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return erase(ctx, item)
		})
	}
	return erasing.Wait()
}
