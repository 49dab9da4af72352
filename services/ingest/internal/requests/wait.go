package requests

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/request/limit"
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
		first := result.response
		result.response = svc.wait(ctx, timeout, first, final)
		result.response.Request, result.response.Sender = first.Request, first.Sender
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

// statuses follows the status events, which are the only source of internal states that are not final.
// A missed event can delay an answer or make it less detailed, but not make it wrong.
type statuses struct {
	mu sync.Mutex
	// latest holds the last status of each unfinished request.
	latest  map[string]lbr.Response
	waiters map[string][]chan lbr.Response
}

func newStatuses() *statuses {
	return &statuses{latest: map[string]lbr.Response{}, waiters: map[string][]chan lbr.Response{}}
}

func (s *statuses) update(response lbr.Response) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !response.State.Final() {
		// It exceeds the limit only if final events were missed.
		if len(s.latest) > limit.Unfinished {
			clear(s.latest)
		}
		s.latest[response.RequestID] = response
		return
	}
	delete(s.latest, response.RequestID)
	for _, waiter := range s.waiters[response.RequestID] {
		waiter <- response
	}
	delete(s.waiters, response.RequestID)
}

func (s *statuses) reset() {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.latest)
}

func (s *statuses) last(requestID string) (lbr.Response, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	response, ok := s.latest[requestID]
	return response, ok
}

// watch returns a channel for the request's final status, if that comes before stop is called.
func (s *statuses) watch(requestID string) (final <-chan lbr.Response, stop func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	waiter := make(chan lbr.Response, 1)
	s.waiters[requestID] = append(s.waiters[requestID], waiter)
	return waiter, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.waiters[requestID] = slices.DeleteFunc(s.waiters[requestID], func(c chan lbr.Response) bool { return c == waiter })
		if len(s.waiters[requestID]) == 0 {
			delete(s.waiters, requestID)
		}
	}
}
