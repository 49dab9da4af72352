package httpapi

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/store"
)

const maxWait = 10 * time.Minute

func (a *API) postRequest(w http.ResponseWriter, r *http.Request) (err error) {
	defer func() {
		if apierror.HasCode(err, http.StatusBadRequest) || apierror.HasCode(err, http.StatusRequestEntityTooLarge) {
			a.Requests.CountUnreadable()
		}
	}()
	body, err := readBody(w, r)
	if err != nil {
		return err
	}
	parsed, err := parse.Request(body)
	if err != nil {
		return apierror.New(http.StatusBadRequest, err.Error())
	}
	if query := r.URL.Query(); query.Has(plan.ConditionParameter) {
		if parsed.IfDefinition, err = plan.ParseCondition(query.Get(plan.ConditionParameter)); err != nil {
			return apierror.New(http.StatusBadRequest, err.Error())
		}
	}
	return a.submit(w, r, parsed, len(body))
}

func (a *API) submit(w http.ResponseWriter, r *http.Request, parsed parse.Parsed, bytes int) error {
	return a.replyWithStatus(w, r, parsed.Request.ID, func() (requests.Result, error) { return a.Requests.Submit(callerOf(r), parsed, bytes) })
}

func (a *API) getRequest(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	return a.replyWithStatus(w, r, id, func() (requests.Result, error) { return a.Requests.Status(r.Context(), id) })
}

func (a *API) deleteRequest(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	return a.replyWithStatus(w, r, id, func() (requests.Result, error) { return a.Requests.Cancel(callerOf(r), id) })
}

func (a *API) promoteRequest(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	return a.replyWithStatus(w, r, id, func() (requests.Result, error) { return a.Requests.Promote(r.Context(), id) })
}

// replyWithStatus makes the call, waits as long as ?wait= says, and replies with the request's status.
func (a *API) replyWithStatus(w http.ResponseWriter, r *http.Request, id string, call func() (requests.Result, error)) error {
	text := r.URL.Query().Get("wait")
	wait, err := time.ParseDuration(cmp.Or(text, "0"))
	if err != nil || wait < 0 || wait > maxWait {
		return apierror.New(http.StatusBadRequest, fmt.Sprintf("wait is %q, and must be a duration such as 500ms or 10s, of at most 10m", text))
	}
	response, err := responseOf(a.Requests.Wait(r.Context(), id, wait, call))
	if err == nil {
		reply(w, http.StatusOK, response)
	}
	return err
}

// responseOf answers a taken id with FAILED, as Baragon does.
func responseOf(result requests.Result, err error) (lbr.Response, error) {
	if taken, ok := errors.AsType[requests.IDTakenError](err); ok {
		return lbr.Response{RequestID: taken.ID, State: lbr.Failed, Message: taken.Error()}, nil
	}
	return result.Response(), err
}

func (a *API) postPlan(w http.ResponseWriter, r *http.Request) error {
	body, err := readBody(w, r)
	if err != nil {
		return err
	}
	parsed, err := parse.RequestWithDefaultID(body, "plan-"+rand.Text())
	if err != nil {
		return apierror.New(http.StatusBadRequest, err.Error())
	}
	return withJSON(a, func(ctx context.Context, s *store.Store, _ *http.Request) (plan.Plan, error) {
		preview, err := requests.Plan(ctx, s, parsed)
		preview.Warnings = slices.Concat(preview.Warnings, parsed.Warnings)
		return preview, err
	})(w, r)
}

const historyLength = 1000

// getHistory gives a service's unfinished requests and then its latest finished ones, newest first.
// A thousand requests can be gigabytes, so it reads and sends a few at a time.
func (a *API) getHistory(w http.ResponseWriter, r *http.Request) error {
	history, err := session.UseLong(r.Context(), a.Sessions, func(ctx context.Context, s *store.Store) ([]lbr.Response, error) {
		return listHistory(ctx, s, r.PathValue("serviceId"))
	})
	if err != nil {
		return err
	}
	writeHeader(w, http.StatusOK)
	fmt.Fprint(w, "[")
	separator := ""
	for part := range slices.Chunk(history, parallelCalls) {
		part, err := session.UseLong(r.Context(), a.Sessions, func(ctx context.Context, s *store.Store) ([]lbr.Response, error) {
			return part, a.fillIn(ctx, s, part)
		})
		if err != nil {
			// The status has been sent, and a partial list must not look complete.
			panic(http.ErrAbortHandler)
		}
		for _, response := range part {
			fmt.Fprint(w, separator)
			encode(w, response)
			separator = ","
		}
		clear(part)
	}
	fmt.Fprintln(w, "]")
	return nil
}

// listHistory returns responses that fillIn must complete.
func listHistory(ctx context.Context, s *store.Store, serviceID string) ([]lbr.Response, error) {
	if parse.CheckID(serviceID) != nil {
		return []lbr.Response{}, nil //nolint:nilerr // No service has such an id, so it has no history.
	}
	// In this order, a request that ends between the two reads is in both lists, and is not missed.
	unfinished, err := s.Requests.Unfinished(ctx)
	if err != nil {
		return nil, err
	}
	results, err := s.History.Results(ctx, serviceID, historyLength)
	if err != nil {
		return nil, err
	}
	history := []lbr.Response{}
	for _, open := range slices.Backward(unfinished) {
		ended := func(result lbr.Response) bool { return result.RequestID == open.Value.ID }
		if open.Value.ServiceID == serviceID && !slices.ContainsFunc(results, ended) {
			history = append(history, lbr.Response{RequestID: open.Value.ID})
		}
	}
	return append(history, results...), nil
}

// fillIn gives each response its request and, unless it is final, its state.
func (a *API) fillIn(ctx context.Context, s *store.Store, responses []lbr.Response) error {
	reads, ctx := errgroup.WithContext(ctx)
	for i, response := range responses {
		reads.Go(func() error {
			stored, err := s.Requests.Get(ctx, response.RequestID)
			switch {
			case errors.Is(err, jskv.ErrNotFound):
				// Retention has just deleted it.
				return nil
			case err != nil:
			case response.State.Final():
				responses[i].Request, responses[i].Sender = stored.Body, stored.Sender
			default:
				if responses[i], err = a.Requests.StatusOf(ctx, s, stored); errors.Is(err, store.ErrExpired) {
					responses[i], err = response, nil
				}
			}
			return err
		})
	}
	return reads.Wait()
}
