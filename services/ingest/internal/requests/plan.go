package requests

import (
	"context"
	"errors"
	"fmt"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

var errNoWorker = errors.New("no worker leads, so there is none to make a plan")

// Plan returns what a request would change. It takes the steps of submit, but asks the worker instead of storing.
func Plan(ctx context.Context, s *store.Store, parsed parse.Parsed) (plan.Plan, error) {
	refuse := func(reason string) (plan.Plan, error) { return plan.Plan{Outcome: plan.Refuse, Reason: reason}, nil }
	switch stored, err := s.Requests.Get(ctx, parsed.Request.ID); {
	case errors.Is(err, jskv.ErrNotFound):
	case err != nil:
		return plan.Plan{}, err
	case classifyDuplicate(parsed, stored) == conflicting:
		return refuse(IDTakenError{stored.ID}.Error())
	case parsed.Refusal == nil:
		if preview, err := planRepeat(ctx, s, stored); !errors.Is(err, store.ErrExpired) {
			return preview, err
		}
	}
	request, refusal, err := prepare(ctx, s, lbr.Sender{}, parsed)
	if err != nil {
		return plan.Plan{}, err
	}
	if refusal != nil {
		return refuse(refusal.Reason)
	}
	switch preview, err := s.Bus.Plan(ctx, request); {
	case errors.Is(err, bus.ErrNoResponders):
		return preview, errNoWorker
	case errors.Is(err, jskv.ErrTooLarge):
		parsed.Refuse("its size: it is " + err.Error())
		return refuse(parsed.Refusal.Reason)
	default:
		return preview, err
	}
}

func planRepeat(ctx context.Context, s *store.Store, stored record.Request) (preview plan.Plan, err error) {
	var result lbr.Response
	if stored.Settled != nil {
		result = *stored.Settled
	} else {
		result, err = s.Requests.Result(ctx, stored)
	}
	if errors.Is(err, jskv.ErrNotFound) {
		result.State, err = lbr.Waiting, nil
	}
	preview.Reason = fmt.Sprintf("The id %s has been used, so this would get that request's response, which is %s", stored.ID, result.State)
	preview.Outcome = plan.Repeat
	if result.State.Final() && result.State != lbr.Success {
		preview.Outcome = plan.Refuse
	}
	return preview, err
}
