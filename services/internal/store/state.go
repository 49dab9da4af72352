package store

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/synadia-io/orbit.go/jetstreamext"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// The keys of the state bucket. They share one so that they can change together.
const (
	serviceKeys = "svc."
	lockKeys    = "lock."
)

const (
	repeatBatchAfter = 3 * time.Second
	// The server takes 1,000 messages in a batch. Commits share one only while it stays small.
	batchMessages, batchBytes = 1000, 1 << 20
)

func lockKey(route events.Route) string {
	return lockKeys + hash(route.Group) + "." + hash(route.Domain, route.Path)
}

// Service reads a service's committed state.
func (s *Store) Service(ctx context.Context, id string) (service record.Service, err error) {
	_, err = s.state.get(ctx, serviceKeys+hash(id), &service)
	return service, err
}

// LockOwner returns the id of the service that owns a route.
func (s *Store) LockOwner(ctx context.Context, route events.Route) (string, error) {
	var lock record.Lock
	_, err := s.state.get(ctx, lockKey(route), &lock)
	return lock.ServiceID, err
}

// Locks reads the locks of a group.
func (s *Store) Locks(ctx context.Context, group string) ([]record.Lock, error) {
	all, err := list[record.Lock](ctx, s, s.state, lockKeys+hash(group)+".*")
	return latest(all, func(lock record.Lock) string { return lock.Route.Domain + lock.Route.Path }), err
}

// StateVersion rises with each commit.
func (s *Store) StateVersion(ctx context.Context) (uint64, error) {
	info, err := s.state.info(ctx)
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

// FollowServices reads each service's record, and then each commit.
func (s *Store) FollowServices(ctx context.Context) (*Feed[ServiceEntry], error) {
	// With a filter, finding the feed's end would take a read that agents are not allowed.
	return follow(ctx, s, s.state, jetstream.OrderedConsumerConfig{}, parseService)
}

func parseService(msg jetstream.Msg, sequence uint64) (*ServiceEntry, error) {
	if !holdsService(msg) {
		return nil, nil
	}
	entry := &ServiceEntry{Sequence: sequence}
	return entry, decode(msg.Subject(), msg.Data(), &entry.Service)
}

func holdsService(msg jetstream.Msg) bool {
	return strings.HasPrefix(msg.Subject(), bucketPrefix(stateBucket)+serviceKeys) && !isMarker(msg.Headers())
}

// FollowAddresses is [Store.FollowServices] for a reader that needs only the upstreams' addresses.
func (s *Store) FollowAddresses(ctx context.Context) (*Feed[record.Addresses], error) {
	return follow(ctx, s, s.state, jetstream.OrderedConsumerConfig{}, func(msg jetstream.Msg, _ uint64) (*record.Addresses, error) {
		if !holdsService(msg) {
			return nil, nil
		}
		addresses := &record.Addresses{}
		return addresses, decode(msg.Subject(), msg.Data(), addresses)
	})
}

// Services reads every service's record, by id, as they all stood at one moment.
func (s *Store) Services(ctx context.Context) (map[string]record.Service, error) {
	return snapshot(ctx, s.FollowServices)
}

func snapshot(ctx context.Context, open func(context.Context) (*Feed[ServiceEntry], error)) (map[string]record.Service, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	feed, err := open(ctx)
	if err != nil {
		return nil, err
	}
	services := map[string]record.Service{}
	return services, feed.CatchUp(ctx, func(entry ServiceEntry) { services[entry.ID] = entry.Service })
}

// Ledger writes to the state bucket. Each write is conditional on the revisions
// that the ledger has read or written, so a worker that has been overtaken can
// change nothing.
type Ledger struct {
	store *Store
	// batches gives each commit the sequence of its first message.
	batches *convoy[[]*nats.Msg, []uint64]

	mu        sync.Mutex
	revisions map[string]uint64 // by subject
}

// OpenLedger reads the whole state bucket, and returns the services in it by id.
func (s *Store) OpenLedger(ctx context.Context) (*Ledger, map[string]record.Service, error) {
	ledger := &Ledger{store: s, batches: newConvoy(shareOfBatch, s.writeBatch), revisions: map[string]uint64{}}
	services, err := snapshot(ctx, func(ctx context.Context) (*Feed[ServiceEntry], error) {
		return follow(ctx, s, s.state, jetstream.OrderedConsumerConfig{}, func(msg jetstream.Msg, sequence uint64) (*ServiceEntry, error) {
			ledger.revisions[msg.Subject()] = sequence
			return parseService(msg, sequence)
		})
	})
	return ledger, services, err
}

// Commit stores all of the change or none of it. Commits that run at the same
// time must share no service and no route. After an error the ledger no longer
// knows what is stored, and must be opened again.
func (l *Ledger) Commit(ctx context.Context, commit record.Commit) error {
	messages, err := l.messages(commit)
	if err != nil {
		return err
	}
	l.mu.Lock()
	for _, msg := range messages {
		expect(msg, l.revisions[msg.Subject])
	}
	l.mu.Unlock()

	first, err := l.write(ctx, messages)
	if err != nil {
		return err
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for i, msg := range messages {
		l.revisions[msg.Subject] = first + uint64(i)
	}
	return nil
}

func (l *Ledger) messages(commit record.Commit) ([]*nats.Msg, error) {
	var messages []*nats.Msg
	var errs []error
	add := func(key string, value events.Payload) {
		msg, err := l.store.message(l.store.state.prefix+key, value)
		messages, errs = append(messages, msg), append(errs, err)
	}
	for _, service := range commit.Services {
		add(serviceKeys+hash(service.ID), service)
	}
	for _, lock := range commit.Lock {
		add(lockKey(lock.Route), lock)
	}
	for _, route := range commit.Unlock {
		messages = append(messages, l.store.state.marker(lockKey(route)))
	}
	return messages, errors.Join(errs...)
}

// write returns the sequence of the first message.
func (l *Ledger) write(ctx context.Context, messages []*nats.Msg) (uint64, error) {
	// A batch costs a single server several more syncs, and most commits need none.
	if len(messages) == 1 {
		return l.store.writeOnce(ctx, l.store.state, messages[0])
	}
	firsts, place, err := l.batches.send(ctx, messages)
	if err != nil {
		return 0, err
	}
	return firsts[place], nil
}

func shareOfBatch(messages []*nats.Msg) float64 {
	bytes := 0
	for _, msg := range messages {
		bytes += len(msg.Data)
	}
	return max(float64(len(messages))/batchMessages, float64(bytes)/batchBytes)
}

// writeBatch stores all the commits or none. That fails no commit unfairly, since any error ends the ledger.
func (s *Store) writeBatch(ctx context.Context, commits [][]*nats.Msg) (firsts []uint64, err error) {
	messages := slices.Concat(commits...)
	next, err := s.state.once(ctx, messages[0], repeatBatchAfter, func(ctx context.Context) (uint64, error) {
		ack, err := jetstreamext.PublishMsgBatch(ctx, s.js, messages)
		if err != nil {
			return 0, err
		}
		return ack.Sequence + 1 - uint64(len(messages)), nil
	})
	for _, commit := range commits {
		firsts, next = append(firsts, next), next+uint64(len(commit))
	}
	return firsts, err
}
