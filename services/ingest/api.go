package ingest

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
	"github.com/ballast-lb/ballast/services/internal/jskv"
)

// parallelCalls bounds how many calls to the store one API call has in flight.
const parallelCalls = 16

// handler answers a call, or returns the error to answer it with.
type handler func(http.ResponseWriter, *http.Request) error

// problem is an error that is the caller's, and the body that tells of any error.
type problem struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

func (p problem) Error() string { return p.Message }

func refusal(code int, cause error) error { return problem{code, cause.Error()} }

// orNotFound says what was not found, if that is the error.
func orNotFound(err error, kind, id string) error {
	if errors.Is(err, jskv.ErrNotFound) {
		return refusal(http.StatusNotFound, fmt.Errorf("there is no %s %q", kind, id))
	}
	return err
}

// asProblem makes a 504 of every fault of our own. That is the one status that
// Singularity takes as "try again": on any other it kills tasks.
func asProblem(err error) problem {
	if p, ok := errors.AsType[problem](err); ok {
		return p
	}
	return problem{http.StatusGatewayTimeout, err.Error()}
}

func hasStatus(err error, code int) bool { return err != nil && asProblem(err).Code == code }

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := h(w, r); err != nil {
		p := asProblem(err)
		reply(w, p.Code, p)
	}
}

func readBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r.Body, limit.BodyBytes+1))
	switch {
	case err != nil:
		return nil, refusal(http.StatusBadRequest, fmt.Errorf("cannot read the body: %w", err))
	case len(body) > limit.BodyBytes:
		return nil, refusal(http.StatusRequestEntityTooLarge, parse.ErrTooLarge)
	}
	// Left in place, the deadline would cut an answer that is being held.
	_ = http.NewResponseController(w).SetReadDeadline(time.Time{})
	return body, nil
}

func decodeBody[Body any](w http.ResponseWriter, r *http.Request) (decoded Body, err error) {
	body, err := readBody(w, r)
	if err != nil {
		return decoded, err
	}
	if body, err = parse.Standardize(body, limit.Values); err == nil {
		// These answers have no place for a warning, and a misspelt expiry must not make a key last for good.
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
		return decoded, refusal(http.StatusBadRequest, err)
	}
	return decoded, nil
}

// required returns a query parameter that must be there.
func required(r *http.Request, name string) (string, error) {
	if value := r.URL.Query().Get(name); value != "" {
		return value, nil
	}
	return "", refusal(http.StatusBadRequest, fmt.Errorf("this call needs ?%s=", name))
}

func reply[Body any](w http.ResponseWriter, code int, body Body) {
	begin(w, code)
	encode(w, body)
}

func begin(w http.ResponseWriter, code int) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(code)
}

func encode[Body any](w io.Writer, body Body) {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(body) // Only a caller that has left can make this fail.
}

// ask makes a handler of a read that no scheduler waits for.
func ask[Answer any](in *Ingest, answer func(context.Context, *session, *http.Request) (Answer, error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		var body Answer
		err := in.survey(r.Context(), func(ctx context.Context, s *session) (err error) {
			body, err = answer(ctx, s, r)
			return err
		})
		if err == nil {
			reply(w, http.StatusOK, body)
		}
		return err
	}
}

// do makes a handler of a change that has no answer.
func (in *Ingest) do(change func(context.Context, *session, *http.Request) error) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		err := in.survey(r.Context(), func(ctx context.Context, s *session) error { return change(ctx, s, r) })
		if err == nil {
			w.WriteHeader(http.StatusNoContent)
		}
		return err
	}
}

// read asks the store on behalf of a caller who will not wait long.
func (in *Ingest) read(ctx context.Context, work func(context.Context, *session) error) error {
	return in.link.useFor(ctx, answerWithin, work)
}

// survey asks the store for something that may be large.
func (in *Ingest) survey(ctx context.Context, work func(context.Context, *session) error) error {
	if err := in.link.up(); err != nil {
		return err
	}
	return in.link.useFor(ctx, 30*time.Second, work)
}
