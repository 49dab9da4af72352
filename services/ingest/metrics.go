package ingest

import (
	"errors"
	"net/http"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ballast-lb/ballast/services/internal/metrics"
	"github.com/ballast-lb/ballast/services/internal/quota"
)

// Metrics returns the ingest's own metrics.
func (in *Ingest) Metrics() prometheus.Collector { return in.meters.set }

// Expose has the API's /metrics show these in place of the ingest's own. Call it before serving.
func (in *Ingest) Expose(all prometheus.Gatherer) { in.meters.expose(all) }

func (in *Ingest) getMetrics(w http.ResponseWriter, r *http.Request) error {
	in.meters.page.ServeHTTP(w, r)
	return nil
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

type meters struct {
	set  metrics.Set
	page http.Handler

	accepted, abandoned prometheus.Counter
	refused             map[refusalCause]prometheus.Counter
	apiErrors           map[string]prometheus.Counter
}

func newMeters() *meters {
	set := metrics.NewSet()
	m := &meters{
		set:      set,
		accepted: set.Counter("requests_accepted_total", "New requests that were stored for the worker to decide."),
		refused: metrics.Counters(set, "requests_refused_total", "Requests that ingest turned down, or could not store in time.", "cause",
			unreadable, invalid, idTaken, queueFull, storeFull, storeAway, overloaded),
		abandoned: set.Counter("writes_abandoned_total", "Requests and cancels that ingest gave up trying to store."),
		apiErrors: metrics.Counters(set, "api_errors_total", "Calls to a route of the HTTP API that got an error.", "code",
			"400", "403", "404", "409", "413", "503", "504"),
	}
	m.expose(set)
	return m
}

func (m *meters) expose(all prometheus.Gatherer) {
	m.page = promhttp.HandlerFor(all, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}

func (m *meters) countErrors(next handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		err := next(w, r)
		if err != nil {
			if counter := m.apiErrors[strconv.Itoa(asProblem(err).Code)]; counter != nil {
				counter.Inc()
			}
		}
		return err
	}
}

func (m *meters) countUnreadable(post handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		err := post(w, r)
		if hasStatus(err, http.StatusBadRequest) || hasStatus(err, http.StatusRequestEntityTooLarge) {
			m.refused[unreadable].Inc()
		}
		return err
	}
}

// countUnstored takes the reason for which a write's caller got no answer, if there is one.
func (m *meters) countUnstored(err error) {
	switch {
	case err == nil:
	case errors.Is(err, errFull):
		m.refused[queueFull].Inc()
	case errors.Is(err, quota.ErrFull):
		m.refused[storeFull].Inc()
	case errors.Is(err, errTooMany):
		m.refused[overloaded].Inc()
	default:
		m.refused[storeAway].Inc()
	}
}
