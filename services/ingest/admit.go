package ingest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// kinship is how a request stands to the one that holds its id.
type kinship int

const (
	first kinship = iota
	repeat
	// repeatWithOtherRemovals passes for a repeat, because FAILED would make Singularity kill the live tasks.
	repeatWithOtherRemovals
	different
)

// receipt is what came of handing a request to the store.
type receipt struct {
	holder  record.Request
	kinship kinship
}

// admit stores a request unless its id is taken. Both HTTP and NATS come this way.
func (s *session) admit(ctx context.Context, parsed parse.Parsed) (receipt, error) {
	request := recordOf(parsed)
	if err := s.complete(ctx, &request); err != nil {
		return receipt{}, err
	}
	holder, fresh, err := s.enqueue(ctx, request)
	if errors.Is(err, jskv.ErrTooLarge) && parsed.Refusal == nil {
		parsed.Refuse("its size: it is " + err.Error())
		holder, fresh, err = s.enqueue(ctx, recordOf(parsed))
	}
	if err != nil {
		return receipt{}, err
	}
	got := receipt{holder, first}
	if !fresh {
		got.kinship = kinshipOf(parsed, holder)
	}
	s.note(ctx, &parsed.Request, got)
	return got, nil
}

// note counts and logs an admission. The worker logs every request that was stored, once it has ended.
func (s *session) note(ctx context.Context, request *lbr.Request, got receipt) {
	id, service := slog.String("request", request.ID), slog.String("service", request.Service.ID)
	switch {
	case got.kinship == different:
		s.meters.refused[idTaken].Inc()
		s.log.LogAttrs(ctx, slog.LevelWarn, "refused a request whose id is taken", id, service)
	case got.kinship != first:
	case got.holder.Settled != nil:
		s.meters.refused[invalid].Inc()
	default:
		s.meters.accepted.Inc()
		s.log.LogAttrs(ctx, slog.LevelDebug, "request accepted", id, service)
	}
}

func (s *session) enqueue(ctx context.Context, request record.Request) (holder record.Request, fresh bool, err error) {
	full, err := s.backlog.full(ctx, s.Requests.Checkpoint)
	switch {
	case err != nil:
	case full:
		if holder, err = s.Requests.Get(ctx, request.ID); errors.Is(err, jskv.ErrNotFound) {
			err = errFull
		}
	default:
		if holder, fresh, err = s.Requests.Enqueue(ctx, request); err == nil {
			s.backlog.saw(holder.Sequence)
		}
	}
	return holder, fresh, err
}

func recordOf(parsed parse.Parsed) record.Request {
	stored := record.Request{ID: parsed.Request.ID, ServiceID: parsed.Request.Service.ID}
	if refusal := parsed.Refusal; refusal != nil {
		stored.Settled = record.Settle(time.Now(), stored.ID, refusal.Phase, refusal.Reason, parsed.Warnings)
		stored.Digest = refusal.Digest
	} else {
		stored.Body, stored.Warnings = &parsed.Request, parsed.Warnings
		stored.Routes, stored.IfDefinition = parsed.Routes, parsed.IfDefinition
	}
	return stored
}

func kinshipOf(parsed parse.Parsed, holder record.Request) kinship {
	original := cmp.Or(holder.Received, holder.Body)
	refused, queued := parsed.Refusal != nil, original != nil
	switch {
	case queued && !slices.Equal(holder.Routes, parsed.Routes):
		return different
	case !queued && holder.Settled.State == lbr.Canceled,
		!queued && refused && holder.Digest == parsed.Refusal.Digest,
		queued && !refused && parse.Same(original, &parsed.Request):
		return repeat
	case queued && !refused && parse.SameButForRemovals(original, &parsed.Request):
		return repeatWithOtherRemovals
	default:
		return different
	}
}

// Singularity matches on these words.
func alreadyEnqueued(id string) string {
	return fmt.Sprintf("RequestAlreadyEnqueuedException: Request %s is already enqueued with different parameters", id)
}

const otherRemovals = "this repeat has other removeUpstreams than the original request, and they were ignored"
