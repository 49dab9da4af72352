package requests

import (
	"context"
	"errors"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Status returns a request's status.
func (svc *Service) Status(ctx context.Context, id string) (Result, error) {
	return session.Use(ctx, svc.sessions, session.AnswerTimeout, func(ctx context.Context, s *store.Store) (result Result, err error) {
		// A caller that polls after a 504 must not be told that its request does not exist.
		pending := svc.writer.find(id)
		stored, err := s.Requests.Get(ctx, id)
		if pending != nil && errors.Is(err, jskv.ErrNotFound) {
			return result, svc.writer.stillTrying(pending)
		}
		if err == nil {
			result, err = svc.resultOf(ctx, s, stored)
		}
		return result, OrNotFound(err, "request", id)
	})
}

// StatusOf returns the status of a request that has been read from the store.
func (svc *Service) StatusOf(ctx context.Context, s *store.Store, stored record.Request) (lbr.Response, error) {
	result, err := svc.resultOf(ctx, s, stored)
	return result.Response(), err
}

func (svc *Service) resultOf(ctx context.Context, s *store.Store, stored record.Request) (Result, error) {
	response, err := svc.responseOf(ctx, s, stored)
	// Only a request that adds upstreams can be repeated with other removals.
	if err != nil || stored.Body == nil || len(stored.Body.AddUpstreams) == 0 {
		return Result{response: response}, err
	}
	repeat, err := s.Requests.Repeat(ctx, stored)
	return Result{response: response, ignored: repeat.Ignored}, err
}

func (svc *Service) responseOf(ctx context.Context, s *store.Store, stored record.Request) (lbr.Response, error) {
	if stored.Settled != nil {
		return *stored.Settled, nil
	}
	// The last event is read before the result, because it is dropped when the result is stored.
	response, known := svc.statuses.last(stored.ID)
	if !known {
		response = queued(stored)
	}
	if result, err := s.Requests.Result(ctx, stored); !errors.Is(err, jskv.ErrNotFound) {
		return withRequest(result, stored), err
	}
	canceled, err := s.Requests.Canceled(ctx, stored)
	if canceled && response.State == lbr.Waiting {
		response = canceling(stored, response)
	}
	return withRequest(response, stored), err
}

func queued(stored record.Request) lbr.Response {
	response := record.Respond(stored.ID, lbr.PhasePending, stored.Queued(), stored.Warnings)
	if !stored.Accepted.IsZero() {
		response.Timeline = []lbr.Step{{Phase: lbr.PhasePending, At: stored.Accepted.UTC()}}
	}
	return withRequest(response, stored)
}

func canceling(stored record.Request, before lbr.Response) lbr.Response {
	response := record.Respond(stored.ID, lbr.PhaseSendCancel, "Canceling", stored.Warnings)
	response.Timeline = before.Timeline
	return withRequest(response, stored)
}

func withRequest(response lbr.Response, stored record.Request) lbr.Response {
	response.Request, response.Sender = stored.Body, stored.Sender
	return response
}

// State returns a service as its last successful request left it.
func (svc *Service) State(ctx context.Context, serviceID string) (lbr.ServiceState, error) {
	return session.Use(ctx, svc.sessions, session.AnswerTimeout, func(ctx context.Context, s *store.Store) (lbr.ServiceState, error) {
		return ReadState(ctx, s, serviceID)
	})
}

// ReadState is [Service.State] for a caller that has a store.
func ReadState(ctx context.Context, s *store.Store, serviceID string) (lbr.ServiceState, error) {
	service, err := s.State.Service(ctx, serviceID)
	if err == nil && service.State == nil {
		err = jskv.ErrNotFound
	}
	if err != nil {
		return lbr.ServiceState{}, OrNotFound(err, "service", serviceID)
	}
	return service.State.ServiceState, nil
}
