package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/internal/platform/shell"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// pollInterval is how long the API holds an answer, and so how soon progress shows.
const pollInterval = 500 * time.Millisecond

// waiter runs a command that waits for a request to finish.
type waiter struct {
	*console
	timeout      time.Duration
	timeoutGiven bool
	// timer ends the command.
	timer *time.Timer

	// mu guards what follows and the outputs, since a command may wait for several requests at once.
	mu sync.Mutex
	// stagesEnd is the latest deadline that the timer allows for.
	stagesEnd time.Time
	// expectAPI is set once a refused connection means an outage, and not that no Ballast is there.
	expectAPI bool
	// told holds the causes of the failed calls that were printed.
	told []string
}

func (c *console) newWaiter(command *cobra.Command) *waiter {
	w := &waiter{console: c}
	command.Flags().DurationVar(&w.timeout, "timeout", 5*time.Minute, "how long to wait, through any outage; the request itself goes on. Unless given, health checks and rollouts add their time")
	c.addJSONFlag(command)
	return w
}

// run applies the timeout to the whole command, and retries calls during an outage. The request's id makes that safe.
func (w *waiter) run(action func(cmd *cobra.Command, args []string) error) func(*cobra.Command, []string) error {
	return w.console.run(func(cmd *cobra.Command, args []string) error {
		if w.timeout <= 0 {
			return errors.New("--timeout must be above zero")
		}
		ctx, cancel := context.WithCancelCause(cmd.Context())
		defer cancel(nil)
		w.timeoutGiven = cmd.Flags().Changed("timeout")
		w.timer = time.AfterFunc(w.timeout, func() { cancel(fmt.Errorf("no end within %v", w.timeout)) })
		defer w.timer.Stop()
		cmd.SetContext(ctx)
		w.api.shouldRetry = w.shouldRetry
		return action(cmd, args)
	})
}

func (w *waiter) shouldRetry(ctx context.Context, err error) bool {
	again := w.noteFailure(ctx, err)
	if again {
		_ = backoff.Sleep(ctx, pollInterval)
	}
	return again
}

// noteFailure reports whether a failed call is worth repeating, and tells of each such problem once.
func (w *waiter) noteFailure(ctx context.Context, err error) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.expectAPI = w.expectAPI || w.api.reached.Load() || !neverSent(err)
	if ctx.Err() != nil || !w.api.isTransient(err) || !w.expectAPI {
		return false
	}
	if cause := rootCause(err).Error(); !slices.Contains(w.told, cause) {
		w.told = append(w.told, cause)
		w.stderr.warn(err.Error() + "; trying again")
	}
	return true
}

// rootCause leaves out the URL and the connection, which differ between the calls that one outage fails.
func rootCause(err error) error {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}

// await makes a call with no body, and then shows its request's progress to the end.
func (w *waiter) await(ctx context.Context, id, method, path string) (lbr.Response, error) {
	return w.follow(ctx, id, firstCall{method, path, url.Values{}, nil}, w.showProgress())
}

func (w *waiter) showProgress() func(lbr.Response) { return (&progress{screen: w.stderr}).show }

// firstCall is a call that is answered with a request's status.
type firstCall struct {
	method, path string
	query        url.Values
	body         []byte
}

// follow makes a call, and passes each status of its request to show, until one is final.
func (w *waiter) follow(ctx context.Context, id string, call firstCall, show func(lbr.Response)) (last lbr.Response, err error) {
	defer w.locked(func() { w.stderr.setFooter(nil) })
	call.query.Set("wait", pollInterval.String())
	for {
		response, err := callJSON[lbr.Response](ctx, w.api, call.method, call.path+"?"+call.query.Encode(), call.body)
		switch {
		case err == nil && response.State == "":
			return response, errNotTheAPI
		case err == nil && response.State.Final():
			return response, nil
		case ctx.Err() != nil:
			return response, errStillGoing(context.Cause(ctx), id, last)
		case err != nil:
			return response, err
		}
		w.locked(func() { show(response) })
		w.allowForStages(ctx, response)
		last, call.method, call.path, call.body = response, http.MethodGet, requestPath(id), nil
	}
}

func errStillGoing(cause error, id string, last lbr.Response) error {
	switch watch, undo := "\n  To watch it again:  ballast status --wait "+shell.Quote(id), "\n  To undo it:         ballast cancel "+shell.Quote(id); {
	case isRollingOut(last):
		return fmt.Errorf("%w, and the rollout goes on%s\n  To skip the rest:   ballast promote %s%s", cause, watch, shell.Quote(id), undo)
	case isAtHealthCheck(last):
		return fmt.Errorf("%w, and the request may yet pass its health check%s%s", cause, watch, undo)
	case last.Waiting != nil && last.Waiting.Decided && last.Phase == lbr.PhaseCheckApply:
		return fmt.Errorf("%w, and request %[2]s has taken effect, but calls may still be open; follow it with `ballast status --wait %[2]s`", cause, shell.Quote(id))
	default:
		return fmt.Errorf("%w, and request %[2]s may yet take effect; follow it with `ballast status --wait %[2]s`", cause, shell.Quote(id))
	}
}

// allowForStages counts the default timeout from the deadline of a health check or a step, its own or of the request ahead.
// Those take as long as the service's options say, which may be hours.
func (w *waiter) allowForStages(ctx context.Context, response lbr.Response) {
	if w.timeoutGiven || response.Waiting == nil {
		return
	}
	if ahead := response.Waiting.Request; ahead != "" {
		response, _ = w.api.request(ctx, ahead) // Without it, the timeout stays as it is.
	}
	w.locked(func() {
		if isStaged(response) && response.Waiting.Deadline.After(w.stagesEnd) {
			w.stagesEnd = response.Waiting.Deadline
			w.timer.Reset(max(time.Until(w.stagesEnd), 0) + w.timeout)
		}
	})
}

func (w *waiter) locked(action func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	action()
}
