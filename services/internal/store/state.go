package store

import (
	"context"
	"crypto/rand"
	"errors"
	"math"
	"strings"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

const (
	// Services and locks share a bucket, so that they can change atomically.
	serviceKeys, lockKeys = "svc.", "lock."
	expiryKey             = "expiry"
	// idKey holds the store's id in the bucket's metadata.
	idKey = "ballast.store"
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

// Position is where an entry stands in the state bucket.
type Position struct {
	Sequence uint64
	// ExpiredBelow is set on an entry that has no service, and gives a new [record.Expiry] instead.
	ExpiredBelow uint64
}

// ServiceEntry is one commit to a service, or an expiry.
type ServiceEntry struct {
	record.Service
	Position
}

// ServedEntry is a [ServiceEntry] with only what agents serve.
type ServedEntry struct {
	record.Served
	Position
}

// AddressEntry is a [ServiceEntry] with only the upstreams' addresses and weights.
type AddressEntry struct {
	record.Addresses
	Position
}

// WatchServices reads each service's record, and then each commit. It fails if a deletion may have expired before it was read.
func (s *State) WatchServices(ctx context.Context) (*jskv.Watcher[ServiceEntry], error) {
	return watchState(ctx, s, func(at Position) (*ServiceEntry, events.Payload) {
		entry := &ServiceEntry{Position: at}
		return entry, &entry.Service
	})
}

// WatchServed is [State.WatchServices] for an agent.
func (s *State) WatchServed(ctx context.Context) (*jskv.Watcher[ServedEntry], error) {
	return watchState(ctx, s, func(at Position) (*ServedEntry, events.Payload) {
		entry := &ServedEntry{Position: at}
		return entry, &entry.Served
	})
}

// WatchAddresses is [State.WatchServices] for a reader that needs only the upstreams' addresses.
func (s *State) WatchAddresses(ctx context.Context) (*jskv.Watcher[AddressEntry], error) {
	return watchState(ctx, s, func(at Position) (*AddressEntry, events.Payload) {
		entry := &AddressEntry{Position: at}
		return entry, &entry.Addresses
	})
}

var errMissedDeletion = errors.New("a deletion may have expired before it was read, so all services must be read again")

// watchState takes a function that makes an entry, and returns the part of it that a service is decoded into.
func watchState[T any](ctx context.Context, s *State, newEntry func(Position) (*T, events.Payload)) (*jskv.Watcher[T], error) {
	version, err := s.Version(ctx)
	if err != nil {
		return nil, err
	}
	next, firstSkipped := version+1, uint64(math.MaxUint64)
	// With a filter, finding the end of the stream would need a read that agents are not allowed.
	return jskv.Watch(ctx, s.bucket.Stream, jskv.Filter{}, func(msg jskv.Message) (*T, error) {
		if msg.Sequence > next {
			firstSkipped = min(firstSkipped, next)
		}
		next = max(next, msg.Sequence+1)
		if isService(msg) {
			entry, service := newEntry(Position{Sequence: msg.Sequence})
			return entry, msg.Decode(service)
		}
		if msg.Key != expiryKey {
			return nil, nil
		}
		var expiry record.Expiry
		switch err := msg.Decode(&expiry); {
		case err != nil, expiry.Below == 0:
			return nil, err
		case firstSkipped < expiry.Below:
			return nil, errMissedDeletion
		}
		entry, _ := newEntry(Position{msg.Sequence, expiry.Below})
		return entry, nil
	})
}

func isService(msg jskv.Message) bool { return !msg.Deleted && strings.HasPrefix(msg.Key, serviceKeys) }

func parseService(msg jskv.Message) (*record.Service, error) {
	if !isService(msg) {
		return nil, nil
	}
	service := &record.Service{}
	return service, msg.Decode(service)
}

// Services reads a consistent snapshot of every service's record, by id.
func (s *State) Services(ctx context.Context) (map[string]record.Service, error) {
	return s.snapshot(ctx, parseService)
}

// MapStates reads a consistent snapshot of the services that exist, and returns what view makes of each, sorted by id.
// It leaves out those for which view returns false. Unlike [State.Services], it holds only the views in memory.
func MapStates[View any](ctx context.Context, s *State, view func(lbr.ServiceState) (View, bool)) ([]View, error) {
	byID := map[string]View{}
	err := jskv.Scan(ctx, s.bucket.Stream, jskv.Filter{}, parseService, func(service record.Service) {
		// A service that changes during the scan comes again.
		delete(byID, service.ID)
		if service.State == nil {
			return
		}
		if v, wanted := view(service.State.ServiceState); wanted {
			byID[service.ID] = v
		}
	})
	return jskv.SortedByKey(byID), err
}

func (s *State) snapshot(ctx context.Context, parse func(jskv.Message) (*record.Service, error)) (map[string]record.Service, error) {
	services := map[string]record.Service{}
	return services, jskv.Scan(ctx, s.bucket.Stream, jskv.Filter{}, parse, func(service record.Service) { services[service.ID] = service })
}
