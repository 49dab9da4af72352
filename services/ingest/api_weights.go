package ingest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

const (
	eventStream = "text/event-stream"
	// heartbeat keeps proxies from closing the stream of an idle service. It is
	// also how long a listener may keep a write waiting.
	heartbeat = 15 * time.Second
)

var errNoWeights = refusal(http.StatusServiceUnavailable, errors.New("the service has no weights yet; is health-stats running?"))

func (in *Ingest) getWeights(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("serviceId")
	w.Header().Set("Cache-Control", "no-store")
	if r.Method == http.MethodGet && strings.Contains(r.Header.Get("Accept"), eventStream) {
		return in.streamWeights(w, r, id)
	}
	var weights events.Weights
	err := in.read(r.Context(), func(ctx context.Context, s *session) (err error) {
		if _, err = s.state(ctx, id); err == nil {
			weights, err = s.Weights.Get(ctx, id)
		}
		return err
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
// session, since updates may be missed: a listener that comes back starts afresh.
func (in *Ingest) streamWeights(w http.ResponseWriter, r *http.Request, serviceID string) error {
	listening, stop := context.WithCancel(r.Context())
	defer stop()
	updates := make(chan events.Weights, 1)
	var stored events.Weights
	var lost <-chan struct{}
	err := in.read(listening, func(ctx context.Context, s *session) error {
		if _, err := s.state(ctx, serviceID); err != nil {
			return err
		}
		lost = s.ctx.Done()
		err := s.Bus.SubscribeWeights(listening, events.WeightsSubject(serviceID), keepLatest(updates))
		if err == nil {
			stored, err = s.Weights.Get(ctx, serviceID)
		}
		return err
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
		case <-in.stopping:
			return nil
		}
	}
	return nil
}

// keepLatest returns the one sender to a channel with room for one. A slow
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
	// Left to pass while the stream is quiet, a deadline could not be extended.
	defer func() { _ = control.SetWriteDeadline(time.Time{}) }()
	_, err := fmt.Fprint(w, message, "\n\n")
	return err == nil && control.Flush() == nil
}
