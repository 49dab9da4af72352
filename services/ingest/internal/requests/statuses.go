package requests

import (
	"slices"
	"sync"

	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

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
