// Package requests submits, cancels and reads load balancer requests, for every API of ingest.
package requests

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/metrics"
	"github.com/ballast-lb/ballast/services/internal/quota"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Service is safe for concurrent use.
type Service struct {
	sessions *session.Holder
	log      *slog.Logger
	metrics  *serviceMetrics
	writer   *writer
	statuses *statuses
	// backlog is replaced for each session, which may have another store.
	backlog  atomic.Pointer[backlog]
	stopping chan struct{}
}

// New returns a service that adds its metrics to the set.
func New(sessions *session.Holder, set metrics.Set, log *slog.Logger) *Service {
	m := newMetrics(set)
	return &Service{
		sessions: sessions, log: log, metrics: m, writer: newWriter(sessions, log, m),
		statuses: newStatuses(), stopping: make(chan struct{}),
	}
}

// BeginSession follows the status events until ctx ends. Call it before the session is opened to calls.
func (svc *Service) BeginSession(ctx context.Context, s *store.Store) error {
	svc.backlog.Store(&backlog{})
	svc.statuses.reset()
	if err := s.Bus.SubscribeStatuses(ctx, svc.statuses.update); err != nil {
		return err
	}
	// The events from before this session are not stored.
	return s.Bus.AskForStatuses()
}

// Drain refuses new writes with [ErrStopping], ends every [Service.Wait], and returns once the pending writes have finished or timed out.
func (svc *Service) Drain() {
	svc.writer.refuseNew()
	close(svc.stopping)
	svc.writer.running.Wait()
}

// Stopping is closed when [Service.Drain] starts.
func (svc *Service) Stopping() <-chan struct{} { return svc.stopping }

// Close abandons the pending writes.
func (svc *Service) Close() {
	svc.writer.refuseNew()
	svc.writer.abandon()
}

// Result is a request's status, as one call sees it.
type Result struct {
	response  lbr.Response
	duplicate duplicateKind
	// ignored lists the addresses that only repeats of the request asked to remove.
	ignored []string
}

// IsRepeat reports whether a submitted request was already stored.
func (r Result) IsRepeat() bool { return r.duplicate != notDuplicate }

// Response returns the status, with any warning about this call or an earlier repeat.
func (r Result) Response() lbr.Response {
	response := r.response
	if r.duplicate == repeatWithOtherRemovals {
		response = record.Warn(response, "this repeat has other removeUpstreams than the original request, and they were ignored")
	}
	if len(r.ignored) > 0 {
		response = record.Warn(response, ignoredWarning(r.ignored))
	}
	return response
}

// InvalidError is input that has no usable id, so that not even a refusal can be stored.
type InvalidError struct{ Cause error }

func (e InvalidError) Error() string { return e.Cause.Error() }

func (e InvalidError) Unwrap() error { return e.Cause }

// IDTakenError means that a different request has the id. That request is not affected.
type IDTakenError struct{ ID string }

// Error must keep its wording, because Singularity matches it.
func (e IDTakenError) Error() string {
	return fmt.Sprintf("RequestAlreadyEnqueuedException: Request %s is already enqueued with different parameters", e.ID)
}

// NotFoundError names something that does not exist.
type NotFoundError struct{ Kind, ID string }

func (e NotFoundError) Error() string { return fmt.Sprintf("there is no %s %q", e.Kind, e.ID) }

// OrNotFound turns the store's [jskv.ErrNotFound] and [store.ErrExpired] into a [NotFoundError].
func OrNotFound(err error, kind, id string) error {
	if errors.Is(err, jskv.ErrNotFound) || errors.Is(err, store.ErrExpired) {
		return NotFoundError{kind, id}
	}
	return err
}

type refusalCause string

const (
	unreadable refusalCause = "unreadable"
	invalid    refusalCause = "invalid"
	idTaken    refusalCause = "id_taken"
	queueFull  refusalCause = "queue_full"
	storeFull  refusalCause = "store_full"
	storeAway  refusalCause = "store_away"
	overloaded refusalCause = "overloaded"
)

type serviceMetrics struct {
	accepted, abandoned prometheus.Counter
	refused             map[refusalCause]prometheus.Counter
}

func newMetrics(set metrics.Set) *serviceMetrics {
	return &serviceMetrics{
		accepted: set.Counter("requests_accepted_total", "New requests that were stored for the worker to decide."),
		refused: metrics.Counters(set, "requests_refused_total", "Requests that ingest turned down, or could not store in time.", "cause",
			unreadable, invalid, idTaken, queueFull, storeFull, storeAway, overloaded),
		abandoned: set.Counter("writes_abandoned_total", "Requests and cancels that ingest gave up trying to store."),
	}
}

// CountUnreadable counts a request that an API refused before it could be submitted.
func (svc *Service) CountUnreadable() { svc.metrics.refused[unreadable].Inc() }

// countUnstored counts a write that was not stored in time, by its error.
func (m *serviceMetrics) countUnstored(err error) {
	switch {
	case err == nil, errors.As(err, new(DeniedError)):
	case errors.Is(err, ErrQueueFull):
		m.refused[queueFull].Inc()
	case errors.Is(err, quota.ErrFull):
		m.refused[storeFull].Inc()
	case errors.Is(err, errOverloaded):
		m.refused[overloaded].Inc()
	default:
		m.refused[storeAway].Inc()
	}
}
