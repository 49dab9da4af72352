package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/store"
)

const (
	eventStream = "text/event-stream"
	// heartbeat keeps proxies from closing the stream of an idle service. It is
	// also how long a listener may keep a write waiting.
	heartbeat = 15 * time.Second
)

var errNoWeights = apierror.New(http.StatusServiceUnavailable, "the service has no weights yet; is health-stats running?")

func (a *API) getWeights(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("serviceId")
	w.Header().Set("Cache-Control", "no-store")
	if r.Method == http.MethodGet && strings.Contains(r.Header.Get("Accept"), eventStream) {
		return a.streamWeights(w, r, id)
	}
	weights, err := session.Use(r.Context(), a.Sessions, session.AnswerTimeout, func(ctx context.Context, s *store.Store) (events.Weights, error) {
		if _, err := requests.ReadState(ctx, s, id); err != nil {
			return events.Weights{}, err
		}
		return s.Weights.Get(ctx, id)
	})
	if errors.Is(err, jskv.ErrNotFound) {
		return errNoWeights
	}
	if err == nil {
		reply(w, http.StatusOK, weights)
	}
	return err
}

// streamWeights sends the stored weights and then each update. It ends with the
// session, since updates may be missed: a listener that reconnects starts again.
func (a *API) streamWeights(w http.ResponseWriter, r *http.Request, serviceID string) error {
	listening, stop := context.WithCancel(r.Context())
	defer stop()
	updates := make(chan events.Weights, 1)
	var lost <-chan struct{}
	stored, err := session.Use(listening, a.Sessions, session.AnswerTimeout, func(ctx context.Context, s *store.Store) (events.Weights, error) {
		lost = a.Sessions.Done()
		if _, err := requests.ReadState(ctx, s, serviceID); err != nil {
			return events.Weights{}, err
		}
		if err := s.Bus.SubscribeWeights(listening, events.WeightsSubject(serviceID), keepLatest(updates)); err != nil {
			return events.Weights{}, err
		}
		return s.Weights.Get(ctx, serviceID)
	})
	if err != nil && !errors.Is(err, jskv.ErrNotFound) {
		return err
	}

	w.Header().Set("Content-Type", eventStream)
	w.Header().Set("X-Accel-Buffering", "no")
	const comment = ":"
	next := comment
	if err == nil {
		next = asEvent(stored)
	}
	for send(w, next) {
		select {
		case weights := <-updates:
			next = asEvent(weights)
		case <-time.After(heartbeat):
			next = comment
		case <-listening.Done():
			return nil
		case <-lost:
			return nil
		case <-a.Requests.Stopping():
			return nil
		}
	}
	return nil
}

// keepLatest returns the only sender to a channel with a capacity of one. A slow
// listener skips weights that are outdated anyway.
func keepLatest(updates chan events.Weights) func(events.Weights) {
	return func(weights events.Weights) {
		select {
		case <-updates:
		default:
		}
		updates <- weights
	}
}

func asEvent(weights events.Weights) string {
	data, _ := json.Marshal(weights) // They were read from JSON.
	return "data: " + string(data)
}

// send writes one message of an event stream, and reports whether the listener took it.
func send(w http.ResponseWriter, message string) bool {
	control := http.NewResponseController(w)
	_ = control.SetWriteDeadline(time.Now().Add(heartbeat))
	// The deadline is cleared, because one that expires while the stream is idle cannot be extended.
	defer func() { _ = control.SetWriteDeadline(time.Time{}) }()
	_, err := fmt.Fprint(w, message, "\n\n")
	return err == nil && control.Flush() == nil
}
