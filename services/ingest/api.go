package ingest

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/ballast-lb/ballast/services/internal/store"
)

// baragonRoot is where Baragon's shipped configuration puts its API.
const baragonRoot = "/baragon/v2"

// handler answers a call, or returns the error to answer it with.
type handler func(http.ResponseWriter, *http.Request) error

func (in *Ingest) routes() http.Handler {
	mux := http.NewServeMux()
	route := func(method, path string, handle handler) {
		if method != http.MethodGet {
			handle = in.withKey(handle)
		}
		for _, root := range []string{"", baragonRoot} {
			mux.Handle(method+" "+root+path, handle)
			mux.Handle(method+" "+root+path+"/{$}", handle)
		}
	}
	route(http.MethodPost, "/request", in.postRequest)
	route(http.MethodGet, "/request/{id}", in.getRequest)
	route(http.MethodDelete, "/request/{id}", in.deleteRequest)
	route(http.MethodGet, "/state", in.getStates)
	route(http.MethodGet, "/state/{serviceId}", in.getState)
	route(http.MethodGet, "/weights/{serviceId}", in.getWeights)
	return http.NewCrossOriginProtection().Handler(mux)
}

func (in *Ingest) withKey(next handler) handler {
	if in.config.AuthKey == "" {
		return next
	}
	want := sha256.Sum256([]byte(in.config.AuthKey))
	return func(w http.ResponseWriter, r *http.Request) error {
		key, found := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		if !found {
			key = r.URL.Query().Get("authkey")
		}
		if got := sha256.Sum256([]byte(key)); subtle.ConstantTimeCompare(got[:], want[:]) != 1 {
			return refusal(http.StatusForbidden, errors.New("this call needs a valid key, as ?authkey= or as a bearer token"))
		}
		return next(w, r)
	}
}

// problem is an error that is the caller's, and the body that tells of any error.
type problem struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

func (p problem) Error() string { return p.Message }

func refusal(code int, cause error) error { return problem{code, cause.Error()} }

// orNotFound says what was not found, if that is the error.
func orNotFound(err error, kind, id string) error {
	if errors.Is(err, store.ErrNotFound) {
		return refusal(http.StatusNotFound, fmt.Errorf("there is no %s %q", kind, id))
	}
	return err
}

// ServeHTTP answers 504 for every fault of our own. That is the one status that
// Singularity takes as "try again": on any other it kills tasks.
func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h(w, r)
	if err == nil {
		return
	}
	p, ok := errors.AsType[problem](err)
	if !ok {
		p = problem{http.StatusGatewayTimeout, err.Error()}
	}
	reply(w, p.Code, p)
}

func reply[Body any](w http.ResponseWriter, code int, body Body) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(code)
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(body) // Only a caller that has left can make this fail.
}

// read asks the store on behalf of a caller who will not wait long.
func (in *Ingest) read(ctx context.Context, work func(context.Context, *session) error) error {
	ctx, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	err := in.link.use(ctx, work)
	if errors.Is(err, context.DeadlineExceeded) {
		return errSlow
	}
	return err
}
