package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/store"
)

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
				responses[i].Request = stored.Body
			default:
				responses[i], err = a.Requests.StatusOf(ctx, s, stored)
			}
			return err
		})
	}
	return reads.Wait()
}
