package store

import (
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

const (
	// Services and locks share a bucket, so that they can change atomically.
	serviceKeys, lockKeys = "svc.", "lock."
	// idKey holds the store's id in the bucket's metadata.
	idKey = "ballast.store"
	// The server takes 1,000 messages in a batch. Commits share one only while it stays small.
	batchMessages, batchBytes = 1000, 1 << 20
)

// State stores each service's committed state, and the locks on routes.
type State struct{ bucket jskv.Bucket }

func newState(client *jskv.Client) *State {
	config := jetstream.StreamConfig{AllowAtomicPublish: true, Metadata: map[string]string{idKey: rand.Text()}}
	return &State{client.DeclareBucket("BALLAST_STATE", config)}
}

func lockKey(route events.Route) string {
	return lockKeys + jskv.Hash(route.Group) + "." + jskv.Hash(route.Domain, route.Path)
}

// Service reads a service's committed state.
func (s *State) Service(ctx context.Context, id string) (service record.Service, err error) {
	_, err = s.bucket.Get(ctx, serviceKeys+jskv.Hash(id), &service)
	return service, err
}

// LockOwner returns the id of the service that owns a route.
func (s *State) LockOwner(ctx context.Context, route events.Route) (string, error) {
	var lock record.Lock
	_, err := s.bucket.Get(ctx, lockKey(route), &lock)
	return lock.ServiceID, err
}

// Locks reads the locks of a group.
func (s *State) Locks(ctx context.Context, group string) ([]record.Lock, error) {
	return jskv.List(ctx, s.bucket, lockKeys+jskv.Hash(group)+".*", func(lock record.Lock) string { return lock.Route.Domain + lock.Route.Path })
}

// Version rises with each commit.
func (s *State) Version(ctx context.Context) (uint64, error) {
	info, err := s.bucket.LeaderInfo(ctx)
	if err != nil {
		return 0, err
	}
	return info.State.LastSeq, nil
}

// ServiceEntry is one commit to a service.
type ServiceEntry struct {
	record.Service
	Sequence uint64
}

// WatchServices reads each service's record, and then each commit.
func (s *State) WatchServices(ctx context.Context) (*jskv.Watcher[ServiceEntry], error) {
	// With a filter, finding the end of the stream would need a read that agents are not allowed.
	return jskv.Watch(ctx, s.bucket.Stream, jskv.Filter{}, parseService)
}

func parseService(msg jskv.Message) (*ServiceEntry, error) {
	if msg.Deleted || !strings.HasPrefix(msg.Key, serviceKeys) {
		return nil, nil
	}
	entry := &ServiceEntry{Sequence: msg.Sequence}
	return entry, msg.Decode(&entry.Service)
}

// WatchAddresses is [State.WatchServices] for a reader that needs only the upstreams' addresses.
func (s *State) WatchAddresses(ctx context.Context) (*jskv.Watcher[record.Addresses], error) {
	return jskv.Watch(ctx, s.bucket.Stream, jskv.Filter{}, func(msg jskv.Message) (*record.Addresses, error) {
		if msg.Deleted || !strings.HasPrefix(msg.Key, serviceKeys) {
			return nil, nil
		}
		addresses := &record.Addresses{}
		return addresses, msg.Decode(addresses)
	})
}

// Services reads a consistent snapshot of every service's record, by id.
func (s *State) Services(ctx context.Context) (map[string]record.Service, error) {
	return s.snapshot(ctx, parseService)
}

func (s *State) snapshot(ctx context.Context, parse func(jskv.Message) (*ServiceEntry, error)) (map[string]record.Service, error) {
	services := map[string]record.Service{}
	return services, jskv.Scan(ctx, s.bucket.Stream, jskv.Filter{}, parse, func(entry ServiceEntry) { services[entry.ID] = entry.Service })
}

// StateWriter writes the state bucket. Each write is conditional on the revisions
// that it has read or written, so a worker that has been replaced can change nothing.
type StateWriter struct {
	bucket jskv.Bucket
	// batcher gives each commit the sequence of its first message.
	batcher *jskv.Batcher[[]*nats.Msg, []uint64]

	mu        sync.Mutex
	revisions map[string]uint64 // by subject
}

// OpenWriter reads the whole state bucket, and also returns the services in it by id.
func (s *State) OpenWriter(ctx context.Context) (*StateWriter, map[string]record.Service, error) {
	w := &StateWriter{bucket: s.bucket, revisions: map[string]uint64{}}
	w.batcher = jskv.NewBatcher(fractionOfBatch, w.writeBatch)
	services, err := s.snapshot(ctx, func(msg jskv.Message) (*ServiceEntry, error) {
		w.revisions[msg.Subject] = msg.Sequence
		return parseService(msg)
	})
	return w, services, err
}

// Commit stores all of the change or none of it. Commits that run at the same time must share no service
// and no route. After an error the writer no longer knows what is stored, and must be opened again.
func (w *StateWriter) Commit(ctx context.Context, commit record.Commit) error {
	messages, err := w.messages(commit)
	if err != nil {
		return err
	}
	w.mu.Lock()
	for _, msg := range messages {
		jskv.Expect(msg, w.revisions[msg.Subject])
	}
	w.mu.Unlock()

	first, err := w.write(ctx, messages)
	if err != nil {
		return err
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	for i, msg := range messages {
		w.revisions[msg.Subject] = first + uint64(i)
	}
	return nil
}

func (w *StateWriter) messages(commit record.Commit) (messages []*nats.Msg, _ error) {
	var errs []error
	add := func(key string, value events.Payload) {
		msg, err := w.bucket.Encode(key, value)
		messages, errs = append(messages, msg), append(errs, err)
	}
	for _, service := range commit.Services {
		add(serviceKeys+jskv.Hash(service.ID), service)
	}
	for _, lock := range commit.Lock {
		add(lockKey(lock.Route), lock)
	}
	for _, route := range commit.Unlock {
		messages = append(messages, w.bucket.Tombstone(lockKey(route)))
	}
	return messages, errors.Join(errs...)
}

// write returns the sequence of the first message.
func (w *StateWriter) write(ctx context.Context, messages []*nats.Msg) (uint64, error) {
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
