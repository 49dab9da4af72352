package store

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// The server takes 1,000 messages in a batch. Commits share one only while it stays small.
const batchMessages, batchBytes = 1000, 1 << 20

// StateWriter writes the state bucket. Each write is conditional on the revisions
// that it has read or written, so a worker that has been replaced can change nothing.
type StateWriter struct {
	bucket jskv.Bucket
	// batcher gives each commit the sequence of its first message.
	batcher *jskv.Batcher[[]*nats.Msg, []uint64]

	mu        sync.Mutex
	revisions map[string]uint64 // by key
	expiry    record.Expiry
	// blank and retained hold the leftovers by key: the blank records, and the rest.
	blank, retained map[string]Leftover
	// busy holds the keys that are being committed or erased, and freed is signaled when some no longer are.
	busy  map[string]bool
	freed *sync.Cond
}

// OpenWriter reads the whole state bucket, and also returns the services in it by id.
func (s *State) OpenWriter(ctx context.Context) (*StateWriter, map[string]record.Service, error) {
	w := &StateWriter{
		bucket: s.bucket, revisions: map[string]uint64{},
		blank: map[string]Leftover{}, retained: map[string]Leftover{}, busy: map[string]bool{},
	}
	w.batcher, w.freed = jskv.NewBatcher(fractionOfBatch, w.writeBatch), sync.NewCond(&w.mu)
	services, err := s.snapshot(ctx, func(msg jskv.Message) (*record.Service, error) {
		service, err := parseService(msg)
		if service != nil {
			record.Compact(service.State)
		}
		w.stored(write{key: msg.Key, service: service, deletes: msg.Deleted}, msg.Sequence, msg.Time)
		if msg.Key == expiryKey {
			w.expiry = record.Expiry{}
			err = msg.Decode(&w.expiry)
		}
		return service, err
	})
	return w, services, err
}

// write is the change of one key. It has a service only if the key is a service's.
type write struct {
	key     string
	service *record.Service
	deletes bool
}

// Commit stores all of the change or none of it. Commits that run at the same time must share no service
// and no route. After an error the writer no longer knows what is stored, and must be opened again.
func (w *StateWriter) Commit(ctx context.Context, commit record.Commit) error {
	writes, messages, err := w.encode(commit)
	if err != nil {
		return err
	}
	w.mu.Lock()
	for slices.ContainsFunc(writes, func(write write) bool { return w.busy[write.key] }) {
		w.freed.Wait()
	}
	for i, write := range writes {
		w.busy[write.key] = true
		jskv.Expect(messages[i], w.revisions[write.key])
	}
	w.mu.Unlock()

	first, err := w.send(ctx, messages)

	w.mu.Lock()
	defer w.mu.Unlock()
	for i, write := range writes {
		w.release(write.key)
		if err == nil {
			w.stored(write, first+uint64(i), time.Now())
		}
	}
	return err
}

func (w *StateWriter) release(key string) {
	delete(w.busy, key)
	w.freed.Broadcast()
}

func (w *StateWriter) encode(commit record.Commit) (writes []write, messages []*nats.Msg, _ error) {
	var errs []error
	add := func(write write, value events.Payload) {
		msg, err := w.bucket.Encode(write.key, value)
		writes, messages, errs = append(writes, write), append(messages, msg), append(errs, err)
	}
	for _, service := range commit.Services {
		add(write{key: serviceKeys + jskv.Hash(service.ID), service: &service}, service)
	}
	for _, lock := range commit.Lock {
		add(write{key: lockKey(lock.Route)}, lock)
	}
	for _, route := range commit.Unlock {
		writes, messages = append(writes, write{key: lockKey(route), deletes: true}), append(messages, w.bucket.Tombstone(lockKey(route)))
	}
	return writes, messages, errors.Join(errs...)
}

// send returns the sequence of the first message.
func (w *StateWriter) send(ctx context.Context, messages []*nats.Msg) (uint64, error) {
	// An atomic batch costs a single server several more disk syncs, and most commits are one message.
	if len(messages) == 1 {
		return w.bucket.WriteOnce(ctx, messages[0])
	}
	firsts, index, err := w.batcher.Do(ctx, messages)
	if err != nil {
		return 0, err
	}
	return firsts[index], nil
}

func fractionOfBatch(messages []*nats.Msg) float64 {
	bytes := 0
	for _, msg := range messages {
		bytes += len(msg.Data)
	}
	return max(float64(len(messages))/batchMessages, float64(bytes)/batchBytes)
}

// writeBatch stores all the commits or none. They can share a failure, since any error ends the writer anyway.
func (w *StateWriter) writeBatch(ctx context.Context, commits [][]*nats.Msg) (firsts []uint64, err error) {
	next, err := w.bucket.WriteAtomic(ctx, slices.Concat(commits...))
	for _, commit := range commits {
		firsts, next = append(firsts, next), next+uint64(len(commit))
	}
	return firsts, err
}
