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

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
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
		return apierror.New(http.StatusBadRequest, err)
	}
	if query := r.URL.Query(); query.Has(plan.ConditionParameter) {
		if parsed.IfDefinition, err = plan.ParseCondition(query.Get(plan.ConditionParameter)); err != nil {
			return apierror.New(http.StatusBadRequest, err)
		}
	}
	return a.submit(w, r, parsed, len(body))
}

func (a *API) submit(w http.ResponseWriter, r *http.Request, parsed parse.Parsed, bytes int) error {
	return a.replyWithStatus(w, r, parsed.Request.ID, func() (requests.Result, error) { return a.Requests.Submit(parsed, bytes) })
}

func (a *API) getRequest(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	return a.replyWithStatus(w, r, id, func() (requests.Result, error) { return a.Requests.Status(r.Context(), id) })
}

func (a *API) deleteRequest(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	return a.replyWithStatus(w, r, id, func() (requests.Result, error) { return a.Requests.Cancel(id) })
}

// replyWithStatus makes the call, waits as long as ?wait= says, and replies with the request's status.
func (a *API) replyWithStatus(w http.ResponseWriter, r *http.Request, id string, call func() (requests.Result, error)) error {
	text := r.URL.Query().Get("wait")
	wait, err := time.ParseDuration(cmp.Or(text, "0"))
	if err != nil || wait < 0 || wait > maxWait {
		return apierror.New(http.StatusBadRequest, fmt.Errorf("wait is %q, and must be a duration such as 500ms or 10s, of at most 10m", text))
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
		return apierror.New(http.StatusBadRequest, err)
	}
	return withJSON(a, func(ctx context.Context, s *store.Store, _ *http.Request) (plan.Plan, error) {
		preview, err := requests.Plan(ctx, s, parsed)
		preview.Warnings = slices.Concat(preview.Warnings, parsed.Warnings)
		return preview, err
	})(w, r)
}
