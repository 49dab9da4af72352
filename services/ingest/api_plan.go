package ingest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/bus"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

var errNoWorker = errors.New("no worker leads, so there is none to make a plan")

func (in *Ingest) postPlan(w http.ResponseWriter, r *http.Request) error {
	body, err := readBody(w, r)
	if err != nil {
		return err
	}
	parsed, err := parse.RequestWithDefaultID(body, "plan-"+rand.Text())
	if err != nil {
		return refusal(http.StatusBadRequest, err)
	}
	return ask(in, func(ctx context.Context, s *session, _ *http.Request) (plan.Plan, error) {
		preview, err := s.preview(ctx, parsed)
		preview.Warnings = slices.Concat(preview.Warnings, parsed.Warnings)
		return preview, err
	})(w, r)
}

// preview takes the steps of admit, but asks the worker where that would store.
func (s *session) preview(ctx context.Context, parsed parse.Parsed) (plan.Plan, error) {
	refuse := func(reason string) (plan.Plan, error) { return plan.Plan{Outcome: plan.Refuse, Reason: reason}, nil }
	switch holder, err := s.Requests.Get(ctx, parsed.Request.ID); {
	case errors.Is(err, jskv.ErrNotFound):
	case err != nil:
		return plan.Plan{}, err
	case kinshipOf(parsed, holder) == different:
		return refuse(alreadyEnqueued(holder.ID))
	case parsed.Refusal == nil:
		return s.previewRepeat(ctx, holder)
	}
	if parsed.Refusal != nil {
		return refuse(parsed.Refusal.Reason)
	}

	request := recordOf(parsed)
	if err := s.complete(ctx, &request); err != nil {
		return plan.Plan{}, err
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

func (s *session) previewRepeat(ctx context.Context, holder record.Request) (preview plan.Plan, err error) {
	var result lbr.Response
	if holder.Settled != nil {
		result = *holder.Settled
	} else if result, err = s.Requests.Result(ctx, holder); errors.Is(err, jskv.ErrNotFound) {
		result.State, err = lbr.Waiting, nil
	}
	preview.Reason = fmt.Sprintf("The id %s has been used, so this would get that request's response, which is %s", holder.ID, result.State)
	if preview.Outcome = plan.Repeat; result.State.Final() && result.State != lbr.Success {
		preview.Outcome = plan.Refuse
	}
	return preview, err
}
