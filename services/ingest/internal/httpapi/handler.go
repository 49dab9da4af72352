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
	"time"

	"github.com/ballast-lb/ballast/internal/request/limit"
	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/services/ingest/internal/apierror"
	"github.com/ballast-lb/ballast/services/ingest/internal/session"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// parallelCalls limits how many calls to the store one API call has in flight.
const parallelCalls = 16

// handler answers a call, or returns the error to answer it with.
type handler func(http.ResponseWriter, *http.Request) error

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := h(w, r); err != nil {
		answer := apierror.From(err)
		reply(w, answer.Code, answer)
	}
}

func readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r.Body, limit.BodyBytes+1))
	switch {
	case err != nil:
		return nil, apierror.New(http.StatusBadRequest, fmt.Errorf("cannot read the body: %w", err))
	case len(body) > limit.BodyBytes:
		return nil, apierror.New(http.StatusRequestEntityTooLarge, parse.ErrTooLarge)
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
		return decoded, apierror.New(http.StatusBadRequest, err)
	}
	return decoded, nil
}

// requiredParam returns a query parameter that must be there.
func requiredParam(r *http.Request, name string) (string, error) {
	if value := r.URL.Query().Get(name); value != "" {
		return value, nil
	}
	return "", apierror.New(http.StatusBadRequest, fmt.Errorf("this call needs ?%s=", name))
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
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(body) // Only a caller that has left can make this fail.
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
