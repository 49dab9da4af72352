package store

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// The keys of the requests bucket. Its stream is also the queue.
const (
	requestKeys   = "req."
	cancelKeys    = "cancel."
	resultKeys    = "res."
	checkpointKey = "checkpoint"
)

func resultKey(serviceID, requestID string) string {
	return resultKeys + events.Token(serviceID) + "." + hash(requestID)
}

// Enqueue stores the request unless its id is taken. It returns whichever
// request holds the id, and whether this call stored it. A full store still answers for those that it has.
func (s *Store) Enqueue(ctx context.Context, request record.Request) (holder record.Request, fresh bool, err error) {
	msg, err := s.message(s.requests.prefix+requestKeys+hash(request.ID), request)
	if err != nil {
		return request, false, err
	}
	expect(msg, 0)
	if err = s.claimRoom(ctx, len(msg.Data)); err == nil {
		request.Sequence, err = s.writeOnce(ctx, s.requests, msg)
	}
	if errors.Is(err, ErrConflict) || errors.Is(err, ErrFull) {
		if holder, readErr := s.Request(ctx, request.ID); !errors.Is(readErr, ErrNotFound) {
			return holder, false, readErr
		}
	}
	return request, err == nil, err
}

// Request reads a request.
func (s *Store) Request(ctx context.Context, id string) (request record.Request, err error) {
	msg, err := s.requests.last(ctx, requestKeys+hash(id))
	if err != nil {
		return request, err
	}
	request.Sequence, request.Accepted = msg.Sequence, msg.Time
	return request, decode(msg.Subject, msg.Data, &request)
}

// Cancel asks the worker to withdraw a request.
func (s *Store) Cancel(ctx context.Context, id string) error {
	_, err := s.put(ctx, s.requests, cancelKeys+hash(id), record.Cancel{RequestID: id})
	return err
}

// Canceled reports whether [Store.Cancel] has been called for a request.
func (s *Store) Canceled(ctx context.Context, request record.Request) (bool, error) {
	err := s.readSequel(ctx, request, cancelKeys+hash(request.ID), &record.Cancel{})
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// Result reads a request's final response.
func (s *Store) Result(ctx context.Context, request record.Request) (lbr.Response, error) {
	var status events.Status
	err := s.readSequel(ctx, request, resultKey(request.ServiceID, request.ID), &status)
	return status.Response, err
}

// readSequel passes over what retention has left of an earlier request with the same id.
func (s *Store) readSequel(ctx context.Context, request record.Request, key string, into events.Payload) error {
	sequence, err := s.requests.get(ctx, key, into)
	if err == nil && sequence < request.Sequence {
		return ErrNotFound
	}
	return err
}

// Finish starts to write a final response, which the server also announces as a
// status event. Results are stored in the order of the calls, unless one is lost
// on the way. A request keeps the first that it gets, whichever worker wrote it.
func (s *Store) Finish(serviceID string, response lbr.Response) (wait func(context.Context) error, err error) {
	// A burst of results can queue for a while without any being lost.
	const lostAfter = 3 * time.Second
	key, status := resultKey(serviceID, response.RequestID), events.Status{Response: response}
	msg, err := s.message(s.requests.prefix+key, status)
	if err != nil {
		return nil, err
	}
	expect(msg, 0)
	future, err := s.js.PublishMsgAsync(msg, jetstream.WithStallWait(callTimeout))
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context) error {
		select {
		case <-future.Ok():
			return nil
		case <-future.Err(): //nolint:errcheck // Whatever the cause, the stored result decides.
		case <-time.After(lostAfter):
		case <-ctx.Done():
			return ctx.Err()
		}
		return s.ensureResult(ctx, key, status)
	}, nil
}

// ensureResult writes a result unless its request has one. The key may hold that of an earlier request with the same id.
func (s *Store) ensureResult(ctx context.Context, key string, status events.Status) error {
	var revision uint64
	switch stored, err := s.requests.last(ctx, key); {
	case err == nil:
		request, err := s.requests.last(ctx, requestKeys+hash(status.RequestID))
		if err != nil || stored.Sequence > request.Sequence {
			return err
		}
		revision = stored.Sequence
	case !errors.Is(err, ErrNotFound):
		return err
	}
	if _, err := s.swap(ctx, s.requests, key, revision, status); !errors.Is(err, ErrConflict) {
		return err
	}
	return nil
}

// Announce publishes a status event.
func (s *Store) Announce(serviceID string, response lbr.Response) error {
	return s.send(events.StatusSubject(serviceID), events.Status{Response: response})
}

// WatchStatuses hands every status event to handle, one at a time, until ctx ends.
func (s *Store) WatchStatuses(ctx context.Context, handle func(lbr.Response)) error {
	return s.subscribe(ctx, events.StatusPrefix+"*", "", func(msg *nats.Msg) {
		var status events.Status
		if events.Decode(msg.Data, &status) == nil {
			handle(status.Response)
		}
	})
}

// Checkpoint reads the worker's progress, which is zero at first.
func (s *Store) Checkpoint(ctx context.Context) (checkpoint record.Checkpoint, err error) {
	if _, err = s.requests.get(ctx, checkpointKey, &checkpoint); errors.Is(err, ErrNotFound) {
		err = nil
	}
	return checkpoint, err
}

// SaveCheckpoint writes the worker's progress.
func (s *Store) SaveCheckpoint(ctx context.Context, checkpoint record.Checkpoint) error {
	_, err := s.put(ctx, s.requests, checkpointKey, checkpoint)
	return err
}

// RequestEntry is one write to the requests bucket. One of its last three fields is set.
type RequestEntry struct {
	Sequence uint64
	Time     time.Time
	Request  *record.Request
	Cancel   *record.Cancel
	Finished RequestKey
}

// RequestKey stands for a request's id in keys.
type RequestKey string

// KeyOf returns the key of a request's id.
func KeyOf(requestID string) RequestKey { return RequestKey(hash(requestID)) }

// keyIn returns the key of the request that a result's key or subject is about.
func keyIn(resultKey string) RequestKey {
	return RequestKey(resultKey[strings.LastIndexByte(resultKey, '.')+1:])
}

// FollowRequests reads the requests bucket from a sequence on.
func (s *Store) FollowRequests(ctx context.Context, from uint64) (*Feed[RequestEntry], error) {
	return follow(ctx, s, s.requests, startingAt(from), func(msg jetstream.Msg, sequence uint64) (*RequestEntry, error) {
		meta, err := msg.Metadata()
		if err != nil {
			return nil, err
		}
		entry := &RequestEntry{Sequence: sequence, Time: meta.Timestamp}
		switch key := strings.TrimPrefix(msg.Subject(), s.requests.prefix); {
		case isMarker(msg.Headers()):
		case strings.HasPrefix(key, requestKeys):
			entry.Request = &record.Request{Sequence: sequence, Accepted: meta.Timestamp}
			return entry, decode(msg.Subject(), msg.Data(), entry.Request)
		case strings.HasPrefix(key, cancelKeys):
			entry.Cancel = &record.Cancel{}
			return entry, decode(msg.Subject(), msg.Data(), entry.Cancel)
		case strings.HasPrefix(key, resultKeys):
			entry.Finished = keyIn(key)
			return entry, nil
		}
		return nil, nil
	})
}
