package requests

import (
	"context"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// pollInterval limits the delay when a status event is missed while NATS is unreachable.
const pollInterval = time.Second

// Wait makes a call about a request, such as [Service.Submit], and then waits up to timeout for the request to finish.
// It returns the latest status. It takes the call so that it can listen first, and miss no event.
func (svc *Service) Wait(ctx context.Context, id string, timeout time.Duration, call func() (Result, error)) (Result, error) {
	final, stop := svc.statuses.watch(id)
	defer stop()
	result, err := call()
	if err == nil && timeout > 0 && !result.response.State.Final() {
		request := result.response.Request
		result.response = svc.wait(ctx, timeout, result.response, final)
		result.response.Request = request
	}
	return result, err
}

func (svc *Service) wait(ctx context.Context, timeout time.Duration, latest lbr.Response, final <-chan lbr.Response) lbr.Response {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for polls := time.Tick(pollInterval); !latest.State.Final(); {
		select {
		case latest = <-final:
		case <-polls:
			if result, err := svc.Status(ctx, latest.RequestID); err == nil {
				latest = result.response
			}
		case <-svc.stopping:
			return latest
		case <-ctx.Done():
			if event, ok := svc.statuses.last(latest.RequestID); ok && event.State == latest.State {
				return event
			}
			return latest
		}
	}
	return latest
}

// HasWaiter reports whether a [Service.Wait] for the request is in progress.
func (svc *Service) HasWaiter(id string) bool {
	svc.statuses.mu.Lock()
	defer svc.statuses.mu.Unlock()
	return len(svc.statuses.waiters[id]) > 0
}
