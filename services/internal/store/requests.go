package store

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/quota"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// The requests bucket and its keys. Its stream is also the queue.
const (
	requestsBucket = "BALLAST_REQUESTS"
	requestKeys    = "req."
	cancelKeys     = "cancel."
	promotionKeys  = "promote."
	repeatKeys     = "repeat."
	resultKeys     = "res."
	checkpointKey  = "checkpoint"
)

// Requests stores requests, their cancels and results, and the worker's checkpoint.
type Requests struct {
	client *jskv.Client
	bucket jskv.Bucket
	quota  *quota.Quota
}

func newRequests(client *jskv.Client) *Requests {
	// The server publishes each result as it stores it, so no crash can separate the two.
	republish := &jetstream.RePublish{Source: jskv.Subject(requestsBucket, resultKeys+"*.*"), Destination: events.StatusPrefix + "{{wildcard(1)}}"}
	return &Requests{client: client, bucket: client.DeclareBucket(requestsBucket, jetstream.StreamConfig{RePublish: republish})}
}

func resultKey(serviceID, requestID string) string {
	return resultKeys + events.Token(serviceID) + "." + jskv.Hash(requestID)
}

// Enqueue stores the request unless its id is taken. It returns whichever
// request holds the id, and whether this call stored it. A full store still returns an existing request.
func (r *Requests) Enqueue(ctx context.Context, request record.Request) (holder record.Request, fresh bool, err error) {
	msg, err := r.bucket.Encode(requestKeys+jskv.Hash(request.ID), request)
	if err != nil {
		return request, false, err
	}
	jskv.Expect(msg, 0)
	if err = r.quota.Claim(ctx, len(msg.Data)); err == nil {
		request.Sequence, err = r.bucket.WriteOnce(ctx, msg)
	}
	if errors.Is(err, jskv.ErrConflict) || errors.Is(err, quota.ErrFull) {
		if holder, readErr := r.Get(ctx, request.ID); !errors.Is(readErr, jskv.ErrNotFound) {
			return holder, false, readErr
		}
	}
	return request, err == nil, err
}

// Get reads a request.
func (r *Requests) Get(ctx context.Context, id string) (request record.Request, err error) {
	msg, err := r.bucket.Get(ctx, requestKeys+jskv.Hash(id), &request)
	request.Sequence, request.Accepted = msg.Sequence, msg.Time
	return request, err
}

// Cancel asks the worker to withdraw a request.
func (r *Requests) Cancel(ctx context.Context, id string) error {
	_, err := r.bucket.Put(ctx, cancelKeys+jskv.Hash(id), record.Cancel{RequestID: id})
	return err
}

// Canceled reports whether [Requests.Cancel] has been called for a request.
func (r *Requests) Canceled(ctx context.Context, request record.Request) (bool, error) {
	err := r.getAfter(ctx, request, cancelKeys+jskv.Hash(request.ID), &record.Cancel{})
	if errors.Is(err, jskv.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// Promote asks the worker to skip the rest of a request's rollout. The record expires by age, like a request.
func (r *Requests) Promote(ctx context.Context, id string) error {
	_, err := r.bucket.Put(ctx, promotionKeys+jskv.Hash(id), record.Promotion{RequestID: id})
	return err
}

// SaveRepeat writes what repeats of a request asked for. It expires by age, like a request.
func (r *Requests) SaveRepeat(ctx context.Context, repeat record.Repeat) error {
	msg, err := r.bucket.Encode(repeatKeys+jskv.Hash(repeat.RequestID), repeat)
	if err == nil {
		err = r.quota.Claim(ctx, len(msg.Data))
	}
	if err == nil {
		_, err = r.client.Write(ctx, msg)
	}
	return err
}

// Repeat reads what [Requests.SaveRepeat] wrote for a request, which is usually nothing.
func (r *Requests) Repeat(ctx context.Context, request record.Request) (record.Repeat, error) {
	var repeat record.Repeat
	err := r.getAfter(ctx, request, repeatKeys+jskv.Hash(request.ID), &repeat)
	if errors.Is(err, jskv.ErrNotFound) {
		return record.Repeat{}, nil
	}
	return repeat, err
}

// ErrExpired means that retention has removed a request since it was read.
var ErrExpired = errors.New("the request has just expired")

// Result reads a request's final response. It returns [jskv.ErrNotFound] only for a request that is unfinished.
func (r *Requests) Result(ctx context.Context, request record.Request) (lbr.Response, error) {
	var status events.Status
	err := r.getAfter(ctx, request, resultKey(request.ServiceID, request.ID), &status)
	if errors.Is(err, jskv.ErrNotFound) {
		// Retention never removes a result before its request. So if the request is still there, it has had none.
		err = cmp.Or(r.checkKept(ctx, request), err)
	}
	return status.Response, err
}

func (r *Requests) checkKept(ctx context.Context, request record.Request) error {
	msg, err := r.bucket.Last(ctx, requestKeys+jskv.Hash(request.ID))
	if errors.Is(err, jskv.ErrNotFound) || (err == nil && msg.Sequence != request.Sequence) {
		return ErrExpired
	}
	return err
}

// getAfter ignores a value written before the request. It belongs to an expired request with the same id.
func (r *Requests) getAfter(ctx context.Context, request record.Request, key string, into events.Payload) error {
	msg, err := r.bucket.Get(ctx, key, into)
	if err == nil && msg.Sequence < request.Sequence {
		return jskv.ErrNotFound
	}
	return err
}

// Finish starts to write a final response, which the server also publishes as a status event. Results are stored
// in the order of the calls, unless a write is lost. A request keeps its first result, whichever worker wrote it.
func (r *Requests) Finish(serviceID string, response lbr.Response) (wait func(context.Context) error, err error) {
	// A burst of results can queue for a while without any being lost.
	const lostAfter = 3 * time.Second
	key, status := resultKey(serviceID, response.RequestID), events.Status{Response: response}
	msg, err := r.bucket.Encode(key, status)
	if err != nil {
		return nil, err
	}
	jskv.Expect(msg, 0)
	future, err := r.client.PublishAsync(msg, jetstream.WithStallWait(jskv.CallTimeout))
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context) error {
		select {
		case <-future.Ok():
			return nil
		case <-future.Err(): //nolint:errcheck // ensureResult reads what was stored.
		case <-time.After(lostAfter):
		case <-ctx.Done():
			return ctx.Err()
		}
		return r.ensureResult(ctx, key, status)
	}, nil
}

// ensureResult writes a result unless its request has one. The key may hold that of an earlier request with the same id.
func (r *Requests) ensureResult(ctx context.Context, key string, status events.Status) error {
	var revision uint64
	switch stored, err := r.bucket.Last(ctx, key); {
	case err == nil:
		request, err := r.bucket.Last(ctx, requestKeys+jskv.Hash(status.RequestID))
		if err != nil || stored.Sequence > request.Sequence {
			return err
		}
		revision = stored.Sequence
	case !errors.Is(err, jskv.ErrNotFound):
		return err
	}
	if _, err := r.bucket.CompareAndSet(ctx, key, revision, status); !errors.Is(err, jskv.ErrConflict) {
		return err
	}
	return nil
}

// Checkpoint reads the worker's progress, which is zero at first.
func (r *Requests) Checkpoint(ctx context.Context) (checkpoint record.Checkpoint, err error) {
	if _, err = r.bucket.Get(ctx, checkpointKey, &checkpoint); errors.Is(err, jskv.ErrNotFound) {
		err = nil
	}
	return checkpoint, err
}

// SaveCheckpoint writes the worker's progress.
func (r *Requests) SaveCheckpoint(ctx context.Context, checkpoint record.Checkpoint) error {
	_, err := r.bucket.Put(ctx, checkpointKey, checkpoint)
	return err
}

// Activity is one write to the requests bucket: a request, a cancel, a promotion or a result.
type Activity struct {
	Sequence  uint64
	Time      time.Time
	Request   *record.Request
	Cancel    *record.Cancel
	Promotion *record.Promotion
	// Finished is the request that a result is for. Only [History] also decodes the Result.
	Finished RequestKey
	Result   *events.Status
}

// RequestKey is the hash of a request's id, as used in keys.
type RequestKey string

// KeyOf returns the key of a request's id.
func KeyOf(requestID string) RequestKey { return RequestKey(jskv.Hash(requestID)) }

// keyIn returns the key of the request that a result's key belongs to.
func keyIn(resultKey string) RequestKey {
	return RequestKey(resultKey[strings.LastIndexByte(resultKey, '.')+1:])
}

// Watch reads the requests bucket from a sequence on.
func (r *Requests) Watch(ctx context.Context, from uint64) (*jskv.Watcher[Activity], error) {
	return jskv.Watch(ctx, r.bucket.Stream, jskv.Filter{From: from}, parseActivity)
}

func parseActivity(msg jskv.Message) (*Activity, error) {
	entry := &Activity{Sequence: msg.Sequence, Time: msg.Time}
	switch {
	case msg.Deleted:
	case strings.HasPrefix(msg.Key, requestKeys):
		entry.Request = &record.Request{Sequence: msg.Sequence, Accepted: msg.Time}
		return entry, msg.Decode(entry.Request)
	case strings.HasPrefix(msg.Key, cancelKeys):
		entry.Cancel = &record.Cancel{}
		return entry, msg.Decode(entry.Cancel)
	case strings.HasPrefix(msg.Key, promotionKeys):
		entry.Promotion = &record.Promotion{}
		return entry, msg.Decode(entry.Promotion)
	case strings.HasPrefix(msg.Key, resultKeys):
		entry.Finished = keyIn(msg.Key)
		return entry, nil
	}
	return nil, nil
}

// Unfinished reads the requests that wait for a result, oldest first and without
// their bodies. It starts at the worker's checkpoint, so it does not read older history.
func (r *Requests) Unfinished(ctx context.Context) ([]jskv.Entry[record.Request], error) {
	checkpoint, err := r.Checkpoint(ctx)
	if err != nil {
		return nil, err
	}
	open := map[RequestKey]jskv.Entry[record.Request]{}
	err = jskv.Scan(ctx, r.bucket.Stream, jskv.Filter{From: checkpoint.Resume}, parseActivity, func(entry Activity) {
		if entry.Request != nil && entry.Request.Settled == nil {
			entry.Request.Body, entry.Request.Received = nil, nil
			open[KeyOf(entry.Request.ID)] = jskv.Entry[record.Request]{Value: *entry.Request, Sequence: entry.Sequence, Time: entry.Time}
		}
		delete(open, entry.Finished)
	})
	return slices.SortedFunc(maps.Values(open), func(a, b jskv.Entry[record.Request]) int { return cmp.Compare(a.Sequence, b.Sequence) }), err
}
