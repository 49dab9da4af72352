package ingest

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

const (
	longestWait = 10 * time.Minute
	// recheckEvery covers a status event that was missed while NATS was away.
	recheckEvery = time.Second
)

func (in *Ingest) postRequest(w http.ResponseWriter, r *http.Request) error {
	body, err := readBody(w, r)
	if err != nil {
		return err
	}
	parsed, err := parse.Request(body)
	if err != nil {
		return refusal(http.StatusBadRequest, err)
	}
	if query := r.URL.Query(); query.Has(plan.ConditionParameter) {
		if parsed.IfDefinition, err = plan.ParseCondition(query.Get(plan.ConditionParameter)); err != nil {
			return refusal(http.StatusBadRequest, err)
		}
	}
	return in.postReading(w, r, parsed, len(body))
}

func (in *Ingest) postReading(w http.ResponseWriter, r *http.Request, parsed parse.Parsed, bytes int) error {
	return in.answer(w, r, parsed.Request.ID, func() (lbr.Response, error) { return in.post(parsed, bytes) })
}

func (in *Ingest) getRequest(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	return in.answer(w, r, id, func() (lbr.Response, error) { return in.lookUp(r.Context(), id) })
}

func (in *Ingest) deleteRequest(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	return in.answer(w, r, id, func() (lbr.Response, error) { return in.withdraw(id) })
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
