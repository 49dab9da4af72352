// Package httpapi serves ingest's HTTP API and the dashboard. The routes are listed in routes.go.
package httpapi

import (
	"context"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/auth"
	"github.com/ballast-lb/ballast/services/ingest/internal/dashboard"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/metrics"
)

// Config holds what the API depends on.
type Config struct {
	Sessions *session.Holder
	Requests *requests.Service
	Auth     *auth.Authorizer
	// Metrics gets the API's own metrics, and is served at /metrics.
	Metrics         metrics.Set
	IngestURLs      func(context.Context) ([]string, error)
	TransferTimeout time.Duration
}

// API is the handler of all routes.
type API struct {
	Config
	http.Handler
	metricsPage http.Handler
	errorCounts map[string]prometheus.Counter
	board       atomic.Pointer[dashboard.Board]
}

// New returns the API.
func New(config Config) *API {
	a := &API{Config: config, errorCounts: metrics.Counters(config.Metrics, "api_errors_total",
		"Calls to a route of the HTTP API that got an error.", "code", "400", "403", "404", "409", "413", "503", "504")}
	a.Expose(config.Metrics)
	a.Handler = a.newRouter()
	return a
}

// SetBoard sets the dashboard's data for a session. Call it before the session is opened to calls.
func (a *API) SetBoard(board *dashboard.Board) { a.board.Store(board) }

// Expose serves these metrics at /metrics. Call it before serving.
func (a *API) Expose(all prometheus.Gatherer) {
	a.metricsPage = promhttp.HandlerFor(all, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError})
}

func (a *API) getMetrics(w http.ResponseWriter, r *http.Request) error {
	a.metricsPage.ServeHTTP(w, r)
	return nil
}

func (a *API) authorized(access auth.Access, next handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		if err := a.Auth.Check(r, access); err != nil {
			return err
		}
		return next(w, r)
	}
}

func (a *API) countErrors(next handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		err := next(w, r)
		if err != nil {
			if counter := a.errorCounts[strconv.Itoa(apierror.From(err).Code)]; counter != nil {
				counter.Inc()
			}
		}
		return err
	}
}
