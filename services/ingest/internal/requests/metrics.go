package requests

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ballast-lb/ballast/services/internal/metrics"
	"github.com/ballast-lb/ballast/services/internal/quota"
)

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
	case err == nil:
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
