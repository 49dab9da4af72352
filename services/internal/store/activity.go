package store

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// Activity is one thing that happened to a request. One of its last three fields is set.
type Activity struct {
	Sequence uint64
	Time     time.Time
	Request  *record.Request
	Cancel   *record.Cancel
	Result   *events.Status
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
		entry := &Activity{Sequence: msg.Sequence, Time: msg.Time}
		switch {
		case msg.Deleted:
		case strings.HasPrefix(msg.Key, requestKeys):
			entry.Request = &record.Request{}
			return entry, msg.Decode(entry.Request)
		case strings.HasPrefix(msg.Key, cancelKeys):
			entry.Cancel = &record.Cancel{}
			return entry, msg.Decode(entry.Cancel)
		case strings.HasPrefix(msg.Key, resultKeys):
			entry.Result = &events.Status{}
			return entry, msg.Decode(entry.Result)
		}
		return nil, nil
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
