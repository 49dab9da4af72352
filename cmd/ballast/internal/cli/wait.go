package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// pollInterval is how long the API holds an answer, and so how soon progress shows.
const pollInterval = 500 * time.Millisecond

// waiter runs a command that waits for a request to finish.
type waiter struct {
	*console
	timeout time.Duration
	// expectAPI is set once a refused connection means an outage, and not that no Ballast is there.
	expectAPI bool
	// problem is the last error that was printed.
	problem error
}

func (c *console) newWaiter(command *cobra.Command) *waiter {
	w := &waiter{console: c}
	command.Flags().DurationVar(&w.timeout, "timeout", 5*time.Minute, "how long to wait for the end, through any outage; the request itself goes on")
	c.addJSONFlag(command)
	return w
}

// run applies the timeout to the whole command, and retries calls during an outage. The request's id makes that safe.
func (w *waiter) run(action func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return w.console.run(func(cmd *cobra.Command, args []string) error {
		if w.timeout <= 0 {
			return errors.New("--timeout must be above zero")
		}
		ctx, cancel := context.WithTimeoutCause(cmd.Context(), w.timeout, fmt.Errorf("no end within %v", w.timeout))
		defer cancel()
		cmd.SetContext(ctx)
		w.api.shouldRetry = w.shouldRetry
		return action(cmd, args)
	})
}

func (w *waiter) shouldRetry(ctx context.Context, err error) bool {
	w.expectAPI = w.expectAPI || w.api.reached.Load() || !neverSent(err)
	if ctx.Err() != nil || !w.api.isTransient(err) || !w.expectAPI {
		return false
	}
	if w.problem == nil || w.problem.Error() != err.Error() {
		w.problem = err
		w.stderr.warn(err.Error() + "; trying again")
	}
	_ = backoff.Sleep(ctx, pollInterval)
	return true
}

// await makes a call, and then follows its request to the end.
func (w *waiter) await(ctx context.Context, id, method, path string, query url.Values, body []byte) (lbr.Response, error) {
	query.Set("wait", pollInterval.String())
	for progress := (progress{screen: w.stderr, id: id}); ; {
		response, err := callJSON[lbr.Response](ctx, w.api, method, path+"?"+query.Encode(), body)
		switch {
		case err == nil && response.State == "":
			return response, errNotTheAPI
		case err == nil && response.State.Final():
			return response, nil
		case ctx.Err() != nil:
			return response, fmt.Errorf("%w, and request %[2]s may yet take effect; follow it with `ballast status --wait %[2]s`", context.Cause(ctx), id)
		case err != nil:
			return response, err
		}
		progress.show(response)
		method, path, body = http.MethodGet, requestPath(id), nil
	}
}

// progress prints each step of a slow request once.
type progress struct {
	*screen
	id string
	// shown is the steps so far. Another worker may restart the timeline.
	shown []lbr.Step
	// advice is the last that was printed.
	advice string
}

func (p *progress) show(response lbr.Response) {
	steps := response.Timeline
	for _, step := range steps {
		if len(p.shown) == 0 {
			p.say("Waiting for request " + p.id)
		}
		if !slices.Contains(p.shown, step) {
			p.shown = append(p.shown, step)
			p.step(steps[0].At, step)
		}
	}
	if wait := response.Waiting; wait != nil && wait.Advice != p.advice {
		p.advice = wait.Advice
		p.line(faint.of(fmt.Sprintf("%8s  %s", "", wait.Advice)))
	}
}
