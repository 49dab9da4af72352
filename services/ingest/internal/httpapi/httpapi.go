// Package httpapi serves ingest's HTTP API and the dashboard. The routes are listed in routes.go.
package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/auth"
	"github.com/ballast-lb/ballast/services/ingest/internal/dashboard"
	"github.com/ballast-lb/ballast/services/ingest/internal/requests"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/metrics"
	"github.com/ballast-lb/ballast/services/internal/store"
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
	board       atomic.Pointer[dashboard.Dashboard]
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
func (a *API) SetBoard(board *dashboard.Dashboard) { a.board.Store(board) }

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
		caller, err := a.Auth.Check(r, access)
		if err != nil {
			return err
		}
		return next(w, r.WithContext(context.WithValue(r.Context(), callerKey{}, caller)))
	}
}

type callerKey struct{}

// callerOf returns who makes a call that has been through [API.authorized].
func callerOf(r *http.Request) requests.Caller {
	caller, _ := r.Context().Value(callerKey{}).(requests.Caller)
	return caller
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

// parallelCalls limits how many calls to the store one API call has in flight.
const parallelCalls = 16

// handler answers a call, or returns the error to answer it with.
type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h(w, r)
	if errors.Is(err, requests.ErrStopping) {
		// A 504 would tell the caller to poll for a write that no one will try.
		panic(http.ErrAbortHandler)
	} else if err != nil {
		answer := apierror.From(err)
		reply(w, answer.Code, answer)
	}
}

func readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r.Body, limit.BodyBytes+1))
	switch {
	case err != nil:
		return nil, apierror.New(http.StatusBadRequest, fmt.Sprintf("cannot read the body: %v", err))
	case len(body) > limit.BodyBytes:
		return nil, parse.ErrTooLarge
	}
	// The read deadline would otherwise interrupt an answer that waits.
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{})
	return body, nil
}

func decodeBody[Body any](w http.ResponseWriter, r *http.Request) (decoded Body, err error) {
	body, err := readBody(w, r)
	if err != nil {
		return decoded, err
	}
	if body, err = parse.Standardize(body, limit.Values); err == nil {
		// These answers have no place for a warning, and a misspelled expiry must not make a key permanent.
		decoder := json.NewDecoder(bytes.NewReader(body))
		decoder.DisallowUnknownFields()
		err = decoder.Decode(&decoded)
	}
	if string(bytes.TrimSpace(body)) == "null" {
		err = errors.New("the body cannot be null")
	}
	if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = fmt.Errorf("%s cannot be a JSON %s", cmp.Or(mistyped.Field, "the body"), mistyped.Value)
	}
	if err != nil {
		return decoded, apierror.New(http.StatusBadRequest, err.Error())
	}
	return decoded, nil
}

// requiredParam returns a query parameter that must be there.
func requiredParam(r *http.Request, name string) (string, error) {
	if value := r.URL.Query().Get(name); value != "" {
		return value, nil
	}
	return "", apierror.New(http.StatusBadRequest, fmt.Sprintf("this call needs ?%s=", name))
}

func reply[Body any](w http.ResponseWriter, code int, body Body) {
	writeHeader(w, code)
	encode(w, body)
}

func writeHeader(w http.ResponseWriter, code int) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(code)
}

func encode[Body any](w io.Writer, body Body) {
	_, _ = w.Write(plainjson.Encode(body, "")) // Only a caller that has left can make this fail.
}

// storeCall does a route's work on the store, and returns the body of its answer.
type storeCall[Answer any] func(context.Context, *store.Store, *http.Request) (Answer, error)

// withJSON makes a handler that answers with the call's result. It may take longer than a scheduler would wait.
func withJSON[Answer any](a *API, call storeCall[Answer]) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		body, err := session.UseLong(r.Context(), a.Sessions, func(ctx context.Context, s *store.Store) (Answer, error) { return call(ctx, s, r) })
		if err == nil {
			reply(w, http.StatusOK, body)
		}
		return err
	}
}

// noContent makes a handler that answers a change with 204.
func (a *API) noContent(change func(context.Context, *store.Store, *http.Request) error) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		_, err := session.UseLong(r.Context(), a.Sessions, func(ctx context.Context, s *store.Store) (struct{}, error) { return struct{}{}, change(ctx, s, r) })
		if err == nil {
			w.WriteHeader(http.StatusNoContent)
		}
		return err
	}
}
