package cli

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// heartbeat is how long the API holds an answer, and so how soon progress shows.
const heartbeat = 500 * time.Millisecond

// newID makes up an id that tells, in a history, what made the request and when.
func newID(verb string) string {
	return fmt.Sprintf("%s-%s-%s", verb, time.Now().UTC().Format("20060102-150405"), strings.ToLower(rand.Text()[:6]))
}

// waiter sees a request through to its end.
type waiter struct {
	*console
	timeout time.Duration
}

func (c *console) newWaiter(command *cobra.Command) *waiter {
	w := &waiter{console: c}
	command.Flags().DurationVar(&w.timeout, "timeout", 5*time.Minute, "how long to wait for the end, through any outage; the request itself goes on")
	c.offerJSON(command)
	return w
}

// submit posts a request and prints its end. It returns nil only for SUCCESS.
func (w *waiter) submit(ctx context.Context, request lbr.Request) error {
	body, err := encode(request)
	if err != nil {
		return err
	}
	response, err := w.await(ctx, request.ID, http.MethodPost, "/request", body)
	if err != nil {
		return err
	}
	w.printEnd(response)
	return unlessSuccess(response)
}

func encode(request lbr.Request) ([]byte, error) {
	var body strings.Builder
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(request); err != nil {
		return nil, err
	}
	if body.Len() > limit.BodyBytes {
		return nil, fmt.Errorf("the request is over the limit of %d MiB as JSON; send its upstreams in several", limit.BodyBytes>>20)
	}
	return []byte(body.String()), nil
}

// await makes a call until it is answered, which is always safe to repeat, and then follows the request to its end.
func (w *waiter) await(ctx context.Context, id, method, path string, body []byte) (lbr.Response, error) {
	if w.timeout <= 0 {
		return lbr.Response{}, errors.New("--timeout must be above zero")
	}
	ctx, cancel := context.WithTimeoutCause(ctx, w.timeout, fmt.Errorf("no end within %v", w.timeout))
	defer cancel()
	progress := progress{screen: w.aside, id: id}
	for first := true; ; first = false {
		response, err := ask[lbr.Response](ctx, w.api, method, path+"?wait="+heartbeat.String(), body)
		switch {
		case err == nil && response.State == "":
			return response, errNotTheAPI
		case err == nil && response.State.Final():
			return response, nil
		case ctx.Err() != nil:
			return response, fmt.Errorf("%w, and request %[2]s may yet take effect\n"+
				"Follow it with `ballast status --wait %[2]s`, or withdraw it with `ballast cancel %[2]s`", context.Cause(ctx), id)
		case err == nil:
			progress.show(response.Timeline)
			method, path, body = http.MethodGet, requestPath(id), nil
		case !passing(err) || (first && neverSent(err)):
			return response, err
		default:
			progress.trouble(err)
			pause(ctx, heartbeat)
		}
	}
}

// passing reports whether a failed call may work the next time.
func passing(err error) bool {
	if status, answered := errors.AsType[statusError](err); answered {
		return status.code >= http.StatusInternalServerError
	}
	return lostOnTheWay(err)
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

// progress tells of a request that takes a while, each thing once.
type progress struct {
	*screen
	id string
	// shown is the steps so far. Another worker may start the timeline afresh.
	shown   []lbr.Step
	problem string
}

func (p *progress) show(steps []lbr.Step) {
	for _, step := range steps {
		if len(p.shown) == 0 {
			p.say("Waiting for request " + p.id)
		}
		if !slices.Contains(p.shown, step) {
			p.shown = append(p.shown, step)
			p.step(steps[0].At, step)
		}
	}
}

func (p *progress) trouble(err error) {
	if problem := err.Error(); problem != p.problem {
		p.problem = problem
		p.warn([]string{problem + "; trying again"})
	}
}

func (c *console) printEnd(response lbr.Response) {
	if c.json {
		printJSON(c.out, response, "  ")
		return
	}
	what, which := "", response.RequestID
	if len(response.Timeline) > 1 {
		which += ", " + took(response)
	}
	if request := response.Request; request != nil {
		what = "  " + request.Service.ID + ": " + asked(request, nil)
	}
	c.out.line(stateSpan(response.State), plain.of(what), faint.of("  ("+which+")"))
	if response.State != lbr.Success {
		c.out.say(bare(response))
	}
	c.out.warn(response.Warnings)
}

func unlessSuccess(response lbr.Response) error {
	id := response.RequestID
	switch {
	case response.State == lbr.Success:
		return nil
	case response.Phase == "":
		return fmt.Errorf("the id %s belongs to another request; leave it out to get a new one", id)
	case response.Phase == lbr.PhaseRevertFailed || response.Phase == lbr.PhaseCancelFailed:
		return fmt.Errorf("request %s is not undone on every agent; see `ballast status %[1]s` and `ballast agents`", id)
	case response.State == lbr.Canceled:
		return fmt.Errorf("request %s was canceled, and nothing has changed", id)
	default:
		return fmt.Errorf("request %s did not succeed, and nothing has changed; mend the cause above and send a new one", id)
	}
}
