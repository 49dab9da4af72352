package cli

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// newID generates an id that shows which command made the request, and when.
func newID(action string) string {
	return fmt.Sprintf("%s-%s-%s", action, time.Now().UTC().Format("20060102-150405"), strings.ToLower(rand.Text()[:6]))
}

// submission is a request, with the condition that must hold when the worker processes it.
type submission struct {
	lbr.Request
	condition plan.Condition
}

// submit posts a request and prints its result. It returns nil only for SUCCESS.
func (w *waiter) submit(ctx context.Context, o submission) error {
	response, err := w.post(ctx, o, w.showProgress())
	if err != nil {
		return err
	}
	w.printResult(response)
	// For Singularity, the API treats a repeat with other removals as the original request.
	if response.Request != nil && !slices.Equal(plan.Addresses(o.RemoveUpstreams), plan.Addresses(response.Request.RemoveUpstreams)) {
		return errIDTaken(o.ID)
	}
	return unlessSuccess(response)
}

// post sends a request, and follows it to its end.
func (w *waiter) post(ctx context.Context, o submission, show func(lbr.Response)) (lbr.Response, error) {
	body, err := encode(o.Request)
	if err != nil {
		return lbr.Response{}, err
	}
	query := url.Values{}
	if o.condition != "" {
		query.Set(plan.ConditionParameter, string(o.condition))
	}
	return w.follow(ctx, o.ID, firstCall{http.MethodPost, "/request", query, body}, show)
}

func encode(request lbr.Request) ([]byte, error) {
	body := plainjson.Encode(request, "")
	if len(body) > limit.BodyBytes {
		return nil, fmt.Errorf("the request is over the limit of %d MiB as JSON; send its upstreams in several", limit.BodyBytes>>20)
	}
	return body, nil
}

func (c *console) printResult(response lbr.Response) {
	if c.json {
		printJSON(c.out, response, "  ")
		return
	}
	c.out.line(headline(response)...)
	if response.State != lbr.Success {
		c.out.say(messageWithoutWarnings(response))
	}
	c.out.warn(response.Warnings...)
	c.out.rollout(response.Rollout)
}

// headline says in one line how a request has ended.
func headline(response lbr.Response) []span {
	what, which := "", response.RequestID
	if len(response.Timeline) > 1 {
		which += ", " + took(response)
	}
	if request := response.Request; request != nil {
		what = "  " + request.Service.ID + ": " + summarize(request, nil)
	}
	return []span{stateSpan(response.State), plain.of(what), faint.of("  (" + which + ")")}
}

func errIDTaken(id string) error {
	return fmt.Errorf("the id %s belongs to another request; leave it out to get a new one", id)
}

func unlessSuccess(response lbr.Response) error {
	id := response.RequestID
	switch {
	case response.State == lbr.Success:
		return nil
	case response.Phase == "":
		return errIDTaken(id)
	case response.Phase == lbr.PhaseRevertFailed || response.Phase == lbr.PhaseCancelFailed:
		return fmt.Errorf("request %s is not undone on every agent; see `ballast status %[1]s` and `ballast agents`", shell.Quote(id))
	case len(response.Warnings) > 0:
		// One may name an agent that still serves the change.
		return fmt.Errorf("request %s did not succeed; read its message and its warnings", id)
	case response.State == lbr.Canceled:
		return fmt.Errorf("request %s was canceled, and nothing has changed", id)
	case len(response.Rollout) > 0:
		return fmt.Errorf("request %s failed, and its rollout is undone", id)
	default:
		return fmt.Errorf("request %s did not succeed, and nothing has changed; fix the cause above and send a new one", id)
	}
}
