package requests

import (
	"context"
	"fmt"
	"time"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Cancel asks the worker to cancel a request, and returns its status. It retries as [Service.Submit] does.
func (svc *Service) Cancel(caller Caller, id string) (Result, error) {
	if err := parse.CheckID(id); err != nil {
		return Result{}, InvalidError{fmt.Errorf("the request's id %w", err)}
	}
	return svc.writer.do(write{
		// No service's id starts with a slash, so a cancel waits for no submit.
		caller: caller, requestID: id, queue: "/" + id,
		attempt: func(ctx context.Context, s *store.Store, sender lbr.Sender) (Result, error) {
			return svc.cancel(ctx, s, sender, id)
		},
	})
}

func (svc *Service) cancel(ctx context.Context, s *store.Store, sender lbr.Sender, id string) (Result, error) {
	// If the request arrives after its cancel, it must stay canceled.
	tombstone := record.Settle(time.Now(), id, lbr.PhaseCanceled, fmt.Sprintf("Request %s does not exist", id), nil)
	tombstone.Sender = sender
	stored, _, err := svc.enqueue(ctx, s, record.Request{ID: id, Sender: sender, Settled: tombstone})
	if err != nil {
		return Result{}, err
	}
	response, err := svc.StatusOf(ctx, s, stored)
	if err != nil || response.State != lbr.Waiting {
		return Result{response: response}, err
	}
	return Result{response: canceling(stored, response)}, s.Requests.Cancel(ctx, id)
}
