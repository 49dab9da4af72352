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
	"github.com/ballast-lb/ballast/services/internal/record"
)

// Unfinished reads the requests that wait for a result, oldest first and without
// their bodies. It starts at the worker's checkpoint, so finished history costs it nothing.
func (s *Store) Unfinished(ctx context.Context) ([]Stored[record.Request], error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	checkpoint, err := s.Checkpoint(ctx)
	if err != nil {
		return nil, err
	}
	feed, err := s.FollowRequests(ctx, checkpoint.Resume)
	if err != nil {
		return nil, err
	}
	open := map[RequestKey]Stored[record.Request]{}
	err = feed.CatchUp(ctx, func(entry RequestEntry) {
		if entry.Request != nil && entry.Request.Settled == nil {
			entry.Request.Body, entry.Request.Received = nil, nil
			open[KeyOf(entry.Request.ID)] = Stored[record.Request]{*entry.Request, entry.Sequence, entry.Time}
		}
		delete(open, entry.Finished)
	})
	return slices.SortedFunc(maps.Values(open), func(a, b Stored[record.Request]) int { return cmp.Compare(a.Sequence, b.Sequence) }), err
}

// Results reads a service's latest results, newest first.
func (s *Store) Results(ctx context.Context, serviceID string, most int) ([]lbr.Response, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	feed, err := s.followLatestResults(ctx, resultKeys+events.Token(serviceID)+".*", uint64(most))
	if err != nil {
		return nil, err
	}
	var results []lbr.Response
	err = feed.CatchUp(ctx, func(status Stored[events.Status]) { results = append(results, status.Value.Response) })
	slices.Reverse(results)
	return results[:min(len(results), most)], err
}

// followLatestResults bisects for a start that leaves between most and twice as
// many results. A stream cannot be read backwards, but it can count.
func (s *Store) followLatestResults(ctx context.Context, keys string, most uint64) (*Feed[Stored[events.Status]], error) {
	feed, err := followKeys[events.Status](ctx, s, s.requests, keys, 1)
	if err != nil || feed.backlog <= 2*most {
		return feed, err
	}
	newest, err := s.requests.last(ctx, keys)
	if err != nil {
		return nil, err
	}
	for early, late := uint64(1), newest.Sequence+1; feed.backlog > 2*most && early+1 < late; {
		middle := (early + late) / 2
		probe, err := followKeys[events.Status](ctx, s, s.requests, keys, middle)
		if err != nil {
			return nil, err
		}
		if probe.backlog < most {
			late = middle
		} else {
			early, feed = middle, probe
		}
	}
	return feed, nil
}

// ResultRef stands for a stored result, without its content.
type ResultRef struct {
	// Service is the same for the results of one service.
	Service  string
	Sequence uint64
	request  RequestKey
}

// WalkResults hands over, oldest first, the results in a range of sequences:
// one service's or, for "", everyone's. It also says how many follow each.
func (s *Store) WalkResults(ctx context.Context, service string, from, before uint64, visit func(result ResultRef, later uint64) (more bool, err error)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if service == "" {
		service = "*"
	}
	config := startingAt(from, s.requests.prefix+resultKeys+service+".*")
	config.HeadersOnly = true
	feed, err := follow(ctx, s, s.requests, config, func(msg jetstream.Msg, sequence uint64) (*ResultRef, error) {
		service, _, _ := strings.Cut(strings.TrimPrefix(msg.Subject(), s.requests.prefix+resultKeys), ".")
		return &ResultRef{Service: service, Sequence: sequence, request: keyIn(msg.Subject())}, nil
	})
	for more := true; err == nil && more && feed.backlog > 0; {
		var result ResultRef
		if result, err = feed.Next(ctx); err != nil || result.Sequence >= before {
			break
		}
		more, err = visit(result, feed.backlog)
	}
	return err
}

// Forget removes a finished request. The request goes first, so that it is never seen without its result.
func (s *Store) Forget(ctx context.Context, result ResultRef) error {
	key := string(result.request)
	for _, key := range []string{requestKeys + key, cancelKeys + key, resultKeys + result.Service + "." + key} {
		// The bound spares a later request that has taken the id.
		if err := s.requests.Purge(ctx, jetstream.WithPurgeSubject(s.requests.prefix+key), jetstream.WithPurgeSequence(result.Sequence+1)); err != nil {
			return err
		}
	}
	return nil
}

// ForgetBefore removes all that the requests bucket holds below a sequence.
func (s *Store) ForgetBefore(ctx context.Context, sequence uint64) error {
	// The server takes these two to mean everything, and nothing.
	if sequence <= 1 {
		return nil
	}
	return s.requests.Purge(ctx, jetstream.WithPurgeSequence(sequence))
}

// SequenceAt returns a sequence below which the requests bucket has only writes from before a time.
func (s *Store) SequenceAt(ctx context.Context, at time.Time) (uint64, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	last, err := s.requests.last(ctx, ">")
	switch {
	case errors.Is(err, ErrNotFound):
		return 0, nil
	case err != nil:
		return 0, err
	case last.Time.Before(at):
		return last.Sequence + 1, nil
	}
	config := jetstream.OrderedConsumerConfig{DeliverPolicy: jetstream.DeliverByStartTimePolicy, OptStartTime: &at, HeadersOnly: true}
	feed, err := follow(ctx, s, s.requests, config, func(_ jetstream.Msg, sequence uint64) (*uint64, error) { return &sequence, nil })
	if err != nil {
		return 0, err
	}
	return feed.Next(ctx)
}
