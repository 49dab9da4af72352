package store

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/events"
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

// FollowActivity reads the last writes to the requests bucket, as many as depth or
// back to the oldest unfinished request, and then each new one.
func (s *Store) FollowActivity(ctx context.Context, depth uint64) (*Feed[Activity], error) {
	checkpoint, err := s.Checkpoint(ctx)
	if err != nil {
		return nil, err
	}
	info, err := s.requests.info(ctx)
	if err != nil {
		return nil, err
	}
	from := min(checkpoint.Resume, max(info.State.LastSeq, depth)-depth)
	return follow(ctx, s, s.requests, startingAt(from), func(msg jetstream.Msg, sequence uint64) (*Activity, error) {
		meta, err := msg.Metadata()
		if err != nil || isMarker(msg.Headers()) {
			return nil, err
		}
		entry := &Activity{Sequence: sequence, Time: meta.Timestamp}
		switch kind, _, _ := strings.Cut(strings.TrimPrefix(msg.Subject(), s.requests.prefix), "."); kind + "." {
		case requestKeys:
			entry.Request = &record.Request{}
			return entry, decode(msg.Subject(), msg.Data(), entry.Request)
		case cancelKeys:
			entry.Cancel = &record.Cancel{}
			return entry, decode(msg.Subject(), msg.Data(), entry.Cancel)
		case resultKeys:
			entry.Result = &events.Status{}
			return entry, decode(msg.Subject(), msg.Data(), entry.Result)
		}
		return nil, nil
	})
}

// ReplayActivity hands over a service's latest finished requests, oldest first, each followed by its result.
func (s *Store) ReplayActivity(ctx context.Context, serviceID string, most int, handle func(Activity)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	feed, err := s.followLatestResults(ctx, resultKeys+events.Token(serviceID)+".*", uint64(most))
	if err != nil {
		return err
	}
	var results []Stored[events.Status]
	if err := feed.CatchUp(ctx, func(result Stored[events.Status]) { results = append(results, result) }); err != nil {
		return err
	}
	for _, result := range results[max(len(results)-most, 0):] {
		msg, err := s.requests.last(ctx, requestKeys+hash(result.Value.RequestID))
		if errors.Is(err, ErrNotFound) || (err == nil && msg.Sequence > result.Sequence) {
			// Retention has taken it, and its id may be another request's by now.
			continue
		}
		var request record.Request
		if err == nil {
			err = decode(msg.Subject, msg.Data, &request)
		}
		if err != nil {
			return err
		}
		handle(Activity{Sequence: msg.Sequence, Time: msg.Time, Request: &request})
		handle(Activity{Sequence: result.Sequence, Time: result.Time, Result: &result.Value})
	}
	return nil
}
