package ingest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/intake"
	"github.com/ballast-lb/ballast/internal/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

const (
	longestWait = 10 * time.Minute
	// recheckEvery covers a status event that was missed while NATS was away.
	recheckEvery = time.Second
)

func (in *Ingest) postRequest(w http.ResponseWriter, r *http.Request) error {
	body, err := io.ReadAll(io.LimitReader(r.Body, limit.BodyBytes+1))
	if err != nil {
		return refusal(http.StatusBadRequest, fmt.Errorf("cannot read the body: %w", err))
	}
	reading, err := intake.Read(body)
	if errors.Is(err, intake.ErrTooLarge) {
		return refusal(http.StatusRequestEntityTooLarge, err)
	} else if err != nil {
		return refusal(http.StatusBadRequest, err)
	}
	id := reading.Request.ID
	return in.answer(w, r, id, func() (lbr.Response, error) {
		return in.writer.do(write{
			requestID: id, line: reading.Request.Service.ID, bytes: len(body),
			try: func(ctx context.Context, s *session) (lbr.Response, error) { return in.submit(ctx, s, reading) },
		})
	})
}

func (in *Ingest) submit(ctx context.Context, s *session, reading intake.Reading) (lbr.Response, error) {
	receipt, err := s.admit(ctx, reading)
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

func (in *Ingest) getRequest(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	return in.answer(w, r, id, func() (lbr.Response, error) {
		response, err := in.lookUp(r.Context(), id)
		return response, orNotFound(err, "request", id)
	})
}

func (in *Ingest) lookUp(ctx context.Context, id string) (response lbr.Response, err error) {
	err = in.read(ctx, func(ctx context.Context, s *session) error {
		stored, err := s.Request(ctx, id)
		if err == nil {
			response, err = in.standing(ctx, s, stored)
		}
		return err
	})
	return response, err
}

func (in *Ingest) deleteRequest(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	if err := intake.CheckID(id); err != nil {
		return refusal(http.StatusBadRequest, fmt.Errorf("the request's id %w", err))
	}
	return in.answer(w, r, id, func() (lbr.Response, error) {
		return in.writer.do(write{
			// No service's line starts with a slash.
			requestID: id, line: "/" + id,
			try: func(ctx context.Context, s *session) (lbr.Response, error) { return in.cancel(ctx, s, id) },
		})
	})
}

// answer replies with what act returns or, if the caller asked to wait, with what comes of it.
func (in *Ingest) answer(w http.ResponseWriter, r *http.Request, id string, act func() (lbr.Response, error)) error {
	wait, err := waitOf(r)
	if err != nil {
		return err
	}
	final, stop := in.statuses.watch(id)
	defer stop()
	response, err := act()
	if err != nil {
		return err
	}
	if wait > 0 && !response.State.Final() {
		later := in.await(r.Context(), wait, response, final)
		if slices.Contains(response.Warnings, otherRemovals) && !slices.Contains(later.Warnings, otherRemovals) {
			later = record.Warn(later, otherRemovals)
		}
		later.Request = response.Request
		response = later
	}
	reply(w, http.StatusOK, response)
	return nil
}

// await returns the final response or, if that does not come in time, the latest.
func (in *Ingest) await(ctx context.Context, wait time.Duration, latest lbr.Response, final <-chan lbr.Response) lbr.Response {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	recheck := time.NewTicker(recheckEvery)
	defer recheck.Stop()
	for !latest.State.Final() {
		select {
		case latest = <-final:
		case <-recheck.C:
			if response, err := in.lookUp(ctx, latest.RequestID); err == nil {
				latest = response
			}
		case <-in.stopping:
			return latest
		case <-ctx.Done():
			if heard, ok := in.statuses.last(latest.RequestID); ok && heard.State == latest.State {
				return heard
			}
			return latest
		}
	}
	return latest
}

func waitOf(r *http.Request) (time.Duration, error) {
	text := r.URL.Query().Get("wait")
	if text == "" {
		return 0, nil
	}
	wait, err := time.ParseDuration(text)
	if err != nil || wait < 0 || wait > longestWait {
		return 0, refusal(http.StatusBadRequest, fmt.Errorf("wait is %q, and must be a duration such as 500ms or 10s, of at most 10m", text))
	}
	return wait, nil
}
