package store

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// History reads and deletes the finished requests in the requests bucket.
type History struct {
	bucket   jskv.Bucket
	requests *Requests
}

// Results reads a service's latest results, newest first.
func (h *History) Results(ctx context.Context, serviceID string, most int) ([]lbr.Response, error) {
	entries, err := h.latestResults(ctx, serviceID, most)
	var results []lbr.Response
	for _, entry := range slices.Backward(entries) {
		results = append(results, entry.Value.Response)
	}
	return results, err
}

// latestResults reads a service's latest results, oldest first.
func (h *History) latestResults(ctx context.Context, serviceID string, most int) (results []jskv.Entry[events.Status], err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watcher, err := h.watchLatestResults(ctx, resultKeys+events.Token(serviceID)+".*", uint64(most))
	if err != nil {
		return nil, err
	}
	err = watcher.CatchUp(ctx, func(result jskv.Entry[events.Status]) { results = append(results, result) })
	return results[max(len(results)-most, 0):], err
}

// watchLatestResults bisects for a start that leaves between most and twice as
// many results. A stream cannot be read backwards, but a consumer reports how many messages follow its start.
func (h *History) watchLatestResults(ctx context.Context, keys string, most uint64) (*jskv.Watcher[jskv.Entry[events.Status]], error) {
	watcher, err := jskv.Watch(ctx, h.bucket.Stream, jskv.Filter{Match: keys}, jskv.ParseEntry[events.Status])
	if err != nil || watcher.Pending() <= 2*most {
		return watcher, err
	}
	newest, err := h.bucket.Last(ctx, keys)
	if err != nil {
		return nil, err
	}
	for early, late := uint64(1), newest.Sequence+1; watcher.Pending() > 2*most && early+1 < late; {
		middle := (early + late) / 2
		probe, err := jskv.Watch(ctx, h.bucket.Stream, jskv.Filter{Match: keys, From: middle}, jskv.ParseEntry[events.Status])
		if err != nil {
			return nil, err
		}
		if probe.Pending() < most {
			late = middle
		} else {
			early, watcher = middle, probe
		}
	}
	return watcher, nil
}

// WatchActivity reads the last writes to the requests bucket, as many as depth or
// back to the oldest unfinished request, and then each new one.
func (h *History) WatchActivity(ctx context.Context, depth uint64) (*jskv.Watcher[Activity], error) {
	checkpoint, err := h.requests.Checkpoint(ctx)
	if err != nil {
		return nil, err
	}
	info, err := h.bucket.LeaderInfo(ctx)
	if err != nil {
		return nil, err
	}
	from := min(checkpoint.Resume, max(info.State.LastSeq, depth)-depth)
	return jskv.Watch(ctx, h.bucket.Stream, jskv.Filter{From: from}, func(msg jskv.Message) (*Activity, error) {
		entry, err := parseActivity(msg)
		if entry == nil || entry.Finished == "" {
			return entry, err
		}
		entry.Result = &events.Status{}
		return entry, msg.Decode(entry.Result)
	})
}

// ReplayActivity handles a service's latest finished requests, oldest first, each followed by its result.
func (h *History) ReplayActivity(ctx context.Context, serviceID string, most int, handle func(Activity)) error {
	results, err := h.latestResults(ctx, serviceID, most)
	if err != nil {
		return err
	}
	for _, result := range results {
		var request record.Request
		msg, err := h.bucket.Get(ctx, requestKeys+jskv.Hash(result.Value.RequestID), &request)
		if errors.Is(err, jskv.ErrNotFound) || msg.Sequence > result.Sequence {
			// Retention has deleted the request, and a later one may have its id.
			continue
		} else if err != nil {
			return err
		}
		handle(Activity{Sequence: msg.Sequence, Time: msg.Time, Request: &request})
		handle(Activity{Sequence: result.Sequence, Time: result.Time, Result: &result.Value})
	}
	return nil
}

// ResultRef identifies a stored result, without its content.
type ResultRef struct {
	// Service is the same for the results of one service.
	Service  string
	Sequence uint64
	request  RequestKey
}

// WalkResults visits the results in a range of sequences, oldest first: those of one
// service or, for "", of all. Later is how many more results follow.
func (h *History) WalkResults(ctx context.Context, service string, from, before uint64, visit func(result ResultRef, later uint64) (more bool, err error)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if service == "" {
		service = "*"
	}
	filter := jskv.Filter{Match: resultKeys + service + ".*", From: from, HeadersOnly: true}
	watcher, err := jskv.Watch(ctx, h.bucket.Stream, filter, func(msg jskv.Message) (*ResultRef, error) {
		service, _, _ := strings.Cut(strings.TrimPrefix(msg.Key, resultKeys), ".")
		return &ResultRef{Service: service, Sequence: msg.Sequence, request: keyIn(msg.Key)}, nil
	})
	for more := true; err == nil && more && watcher.Pending() > 0; {
		result, nextErr := watcher.Next(ctx)
		if nextErr != nil || result.Sequence >= before {
			return nextErr
		}
		more, err = visit(result, watcher.Pending())
	}
	return err
}

// Delete removes a finished request. The request is removed first, so that it is never seen without its result.
func (h *History) Delete(ctx context.Context, result ResultRef) error {
	key := string(result.request)
	for _, key := range []string{requestKeys + key, cancelKeys + key, resultKeys + result.Service + "." + key} {
		// The sequence limit protects a later request with the same id.
		if err := h.bucket.Purge(ctx, jetstream.WithPurgeSubject(jskv.Subject(requestsBucket, key)), jetstream.WithPurgeSequence(result.Sequence+1)); err != nil {
			return err
		}
	}
	return nil
}

// DeleteBefore removes all that the requests bucket holds below a sequence.
func (h *History) DeleteBefore(ctx context.Context, sequence uint64) error {
	// To the server, 0 means everything, and 1 means nothing.
	if sequence <= 1 {
		return nil
	}
	return h.bucket.Purge(ctx, jetstream.WithPurgeSequence(sequence))
}

// SequenceAt returns a sequence below which the requests bucket has only writes from before a time.
func (h *History) SequenceAt(ctx context.Context, at time.Time) (uint64, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	last, err := h.bucket.Last(ctx, ">")
	switch {
	case errors.Is(err, jskv.ErrNotFound):
		return 0, nil
	case err != nil:
		return 0, err
	case last.Time.Before(at):
		return last.Sequence + 1, nil
	}
	filter := jskv.Filter{Since: &at, HeadersOnly: true}
	watcher, err := jskv.Watch(ctx, h.bucket.Stream, filter, func(msg jskv.Message) (*uint64, error) { return &msg.Sequence, nil })
	if err != nil {
		return 0, err
	}
	return watcher.Next(ctx)
}
