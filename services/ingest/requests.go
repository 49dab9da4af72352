package ingest

import (
	"context"
	"errors"
	"fmt"

	"github.com/ballast-lb/ballast/internal/intake"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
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
func (s *session) admit(ctx context.Context, reading intake.Reading) (receipt, error) {
	holder, fresh, err := s.enqueue(ctx, recordOf(reading))
	if errors.Is(err, store.ErrTooLarge) && reading.Refusal == nil {
		reading.Refuse("its size: it is " + err.Error())
		holder, fresh, err = s.enqueue(ctx, recordOf(reading))
	}
	if err != nil || fresh {
		return receipt{holder, first}, err
	}
	return receipt{holder, kinshipOf(reading, holder)}, nil
}

func (s *session) enqueue(ctx context.Context, request record.Request) (holder record.Request, fresh bool, err error) {
	full, err := s.backlog.full(ctx, s.Checkpoint)
	switch {
	case err != nil:
	case full:
		if holder, err = s.Request(ctx, request.ID); errors.Is(err, store.ErrNotFound) {
			err = errFull
		}
	default:
		if holder, fresh, err = s.Enqueue(ctx, request); err == nil {
			s.backlog.saw(holder.Sequence)
		}
	}
	return holder, fresh, err
}

func recordOf(reading intake.Reading) record.Request {
	stored := record.Request{ID: reading.Request.ID, ServiceID: reading.Request.Service.ID}
	if refusal := reading.Refusal; refusal != nil {
		stored.Settled = new(record.Respond(stored.ID, refusal.Phase, refusal.Reason, reading.Warnings))
		stored.Digest = refusal.Digest
	} else {
		stored.Body, stored.Warnings = &reading.Request, reading.Warnings
	}
	return stored
}

func kinshipOf(reading intake.Reading, holder record.Request) kinship {
	refused, queued := reading.Refusal != nil, holder.Body != nil
	switch {
	case !queued && holder.Settled.State == lbr.Canceled,
		!queued && refused && holder.Digest == reading.Refusal.Digest,
		queued && !refused && intake.Same(holder.Body, &reading.Request):
		return repeat
	case queued && !refused && intake.SameButForRemovals(holder.Body, &reading.Request):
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

// cancel asks for a request to be withdrawn, and returns how it stands.
func (in *Ingest) cancel(ctx context.Context, s *session, id string) (lbr.Response, error) {
	// An id that is canceled before it comes must stay canceled.
	tombstone := record.Respond(id, lbr.PhaseCanceled, fmt.Sprintf("Request %s does not exist", id), nil)
	holder, _, err := s.enqueue(ctx, record.Request{ID: id, Settled: &tombstone})
	if err != nil {
		return lbr.Response{}, err
	}
	response, err := in.standing(ctx, s, holder)
	if err != nil || response.State != lbr.Waiting {
		return response, err
	}
	return canceling(holder), s.Cancel(ctx, id)
}

// standing returns where a stored request stands.
func (in *Ingest) standing(ctx context.Context, s *session, stored record.Request) (lbr.Response, error) {
	if stored.Settled != nil {
		return *stored.Settled, nil
	}
	// This is read first, because it is dropped when the result is stored.
	response, heard := in.statuses.last(stored.ID)
	if !heard {
		response = queued(stored)
	}
	if result, err := s.Result(ctx, stored.ServiceID, stored.ID); !errors.Is(err, store.ErrNotFound) {
		return echo(result, stored), err
	}
	canceled, err := s.Canceled(ctx, stored.ID)
	if canceled && response.State == lbr.Waiting {
		response = canceling(stored)
	}
	return echo(response, stored), err
}

func queued(stored record.Request) lbr.Response {
	return echo(record.Respond(stored.ID, lbr.PhasePending, stored.Queued(), stored.Warnings), stored)
}

func canceling(stored record.Request) lbr.Response {
	return echo(record.Respond(stored.ID, lbr.PhaseSendCancel, "Canceling", stored.Warnings), stored)
}

func echo(response lbr.Response, stored record.Request) lbr.Response {
	response.Request = stored.Body
	return response
}
