package ingest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

const historyLength = 1000

// getHistory gives a service's unfinished requests and then its latest finished ones, newest first.
// A thousand requests can be gigabytes, so it reads and sends a few at a time.
func (in *Ingest) getHistory(w http.ResponseWriter, r *http.Request) error {
	var history []lbr.Response
	err := in.survey(r.Context(), func(ctx context.Context, s *session) (err error) {
		history, err = s.history(ctx, r.PathValue("serviceId"))
		return err
	})
	if err != nil {
		return err
	}
	begin(w, http.StatusOK)
	fmt.Fprint(w, "[")
	separator := ""
	for part := range slices.Chunk(history, parallelCalls) {
		if in.survey(r.Context(), func(ctx context.Context, s *session) error { return in.fillIn(ctx, s, part) }) != nil {
			// It is too late for a status, and half a list must not pass for a whole one.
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

// history leaves the responses for fillIn to complete.
func (s *session) history(ctx context.Context, serviceID string) ([]lbr.Response, error) {
	if parse.CheckID(serviceID) != nil {
		return []lbr.Response{}, nil //nolint:nilerr // No service has such an id, so it has no history.
	}
	// A request that ends between these two reads is in both, and never in neither.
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
func (in *Ingest) fillIn(ctx context.Context, s *session, responses []lbr.Response) error {
	reads, ctx := errgroup.WithContext(ctx)
	for i, response := range responses {
		reads.Go(func() error {
			stored, err := s.Requests.Get(ctx, response.RequestID)
			switch {
			case errors.Is(err, jskv.ErrNotFound):
				// Retention has just taken it.
				return nil
			case err != nil:
			case response.State.Final():
				responses[i] = echo(response, stored)
			default:
				responses[i], err = in.standing(ctx, s, stored)
			}
			return err
		})
	}
	return reads.Wait()
}
