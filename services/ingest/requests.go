package ingest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// post stores a request, whose body had this many bytes, and returns its first response.
func (in *Ingest) post(parsed parse.Parsed, bytes int) (lbr.Response, error) {
	return in.writer.do(write{
		requestID: parsed.Request.ID, line: parsed.Request.Service.ID, bytes: bytes,
		try: func(ctx context.Context, s *session) (lbr.Response, error) { return in.submit(ctx, s, parsed) },
	})
}

func (in *Ingest) submit(ctx context.Context, s *session, parsed parse.Parsed) (lbr.Response, error) {
	receipt, err := s.admit(ctx, parsed)
	switch holder := receipt.holder; {
	case err != nil:
		return lbr.Response{}, err
	case receipt.kinship == first && holder.Settled == nil:
		return queued(holder), nil
	case receipt.kinship == different:
		return lbr.Response{RequestID: holder.ID, State: lbr.Failed, Message: alreadyEnqueued(holder.ID)}, nil
	}
	response, err := in.standing(ctx, s, receipt.holder)
	if receipt.kinship == repeatWithOtherRemovals {
		response = record.Warn(response, otherRemovals)
	}
	return response, err
}

// lookUp returns where a request stands.
func (in *Ingest) lookUp(ctx context.Context, id string) (response lbr.Response, err error) {
	err = in.read(ctx, func(ctx context.Context, s *session) error {
		stored, err := s.Requests.Get(ctx, id)
		if err == nil {
			response, err = in.standing(ctx, s, stored)
		}
		return err
	})
	return response, orNotFound(err, "request", id)
}

// withdraw asks for a request to be canceled, and returns where it stands.
func (in *Ingest) withdraw(id string) (lbr.Response, error) {
	if err := parse.CheckID(id); err != nil {
		return lbr.Response{}, refusal(http.StatusBadRequest, fmt.Errorf("the request's id %w", err))
	}
	return in.writer.do(write{
		// No service's line starts with a slash.
		requestID: id, line: "/" + id,
		try: func(ctx context.Context, s *session) (lbr.Response, error) { return in.cancel(ctx, s, id) },
	})
}

func (in *Ingest) cancel(ctx context.Context, s *session, id string) (lbr.Response, error) {
	// An id that is canceled before it comes must stay canceled.
	tombstone := record.Settle(time.Now(), id, lbr.PhaseCanceled, fmt.Sprintf("Request %s does not exist", id), nil)
	holder, _, err := s.enqueue(ctx, record.Request{ID: id, Settled: tombstone})
	if err != nil {
		return lbr.Response{}, err
	}
	response, err := in.standing(ctx, s, holder)
	if err != nil || response.State != lbr.Waiting {
		return response, err
	}
	return canceling(holder, response), s.Requests.Cancel(ctx, id)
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
	if result, err := s.Requests.Result(ctx, stored); !errors.Is(err, jskv.ErrNotFound) {
		return echo(result, stored), err
	}
	canceled, err := s.Requests.Canceled(ctx, stored)
	if canceled && response.State == lbr.Waiting {
		response = canceling(stored, response)
	}
	return echo(response, stored), err
}

func queued(stored record.Request) lbr.Response {
	response := record.Respond(stored.ID, lbr.PhasePending, stored.Queued(), stored.Warnings)
	if !stored.Accepted.IsZero() {
		response.Timeline = []lbr.Step{{Phase: lbr.PhasePending, At: stored.Accepted.UTC()}}
	}
	return echo(response, stored)
}

func canceling(stored record.Request, before lbr.Response) lbr.Response {
	response := record.Respond(stored.ID, lbr.PhaseSendCancel, "Canceling", stored.Warnings)
	response.Timeline = before.Timeline
	return echo(response, stored)
}

func echo(response lbr.Response, stored record.Request) lbr.Response {
	response.Request = stored.Body
	return response
}
