package main

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/url"
	"time"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// serveLongPoll answers a call that waits for a result. If a handover cuts the wait short, it returns the call that waits for the rest.
func (h *httpPort) serveLongPoll(w http.ResponseWriter, r *http.Request, wait time.Duration) (rest *http.Request) {
	deadline, answer := time.Now().Add(wait), &heldAnswer{ResponseWriter: w, holds: h.process.generation.Yields}
	h.process.api.ServeHTTP(answer, r)
	if answer.held == nil {
		return nil
	}
	var status lbr.Response
	left := time.Until(deadline)
	if json.Unmarshal(answer.held.Bytes(), &status) != nil || status.RequestID == "" || status.State.Final() || left <= 0 {
		_, _ = answer.held.WriteTo(w) // The client may have left.
		return nil
	}
	rest = r.Clone(r.Context())
	query := r.URL.Query()
	query.Set("wait", left.String())
	rest.URL = &url.URL{Path: "/request/" + status.RequestID, RawPath: "/request/" + url.PathEscape(status.RequestID), RawQuery: query.Encode()}
	rest.Method, rest.Body, rest.ContentLength, rest.TransferEncoding = http.MethodGet, http.NoBody, 0, nil
	clear(w.Header())
	_ = http.NewResponseController(w).SetWriteDeadline(time.Time{}) // Go's server always can.
	return rest
}

// heldAnswer keeps back an answer of 200 that begins while holds is true.
type heldAnswer struct {
	http.ResponseWriter
	holds func() bool
	held  *bytes.Buffer
}

func (a *heldAnswer) WriteHeader(status int) {
	if status == http.StatusOK && a.holds() {
		a.held = new(bytes.Buffer)
	} else {
		a.ResponseWriter.WriteHeader(status)
	}
}

func (a *heldAnswer) Write(data []byte) (int, error) {
	if a.held != nil {
		return a.held.Write(data)
	}
	return a.ResponseWriter.Write(data)
}

func (a *heldAnswer) Unwrap() http.ResponseWriter { return a.ResponseWriter }
