package backend

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
)

// clientFor returns a client that opens a connection for this one call, since that is what a change is promised to
// reach. Over HTTPS it offers HTTP/2, and wants a certificate from package certtest for the call's Host.
func clientFor(request *http.Request) *http.Client {
	transport := &http.Transport{DisableKeepAlives: true}
	if request.URL.Scheme == "https" {
		transport.TLSClientConfig = certtest.Client((&url.URL{Host: request.Host}).Hostname())
		transport.ForceAttemptHTTP2 = true
	}
	timeout := testenv.Patience
	if request.Context().Done() != nil {
		timeout = 0
	}
	return &http.Client{
		Transport: transport, Timeout: timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// Answer is the result of one call.
type Answer struct {
	Status int
	Proto  string
	Header http.Header
	// Backend names who answered. It is empty if the load balancer itself did.
	Backend  string
	Received Received
}

// From returns the name of the backend that answered or, if none did, the status: "404".
func (a Answer) From() string {
	if a.Backend != "" {
		return a.Backend
	}
	return strconv.Itoa(a.Status)
}

// NameIn returns the name of the backend that an answer's header came from, or "".
func NameIn(header http.Header) string { return header.Get(nameHeader) }

// Option alters a call, which is otherwise a plain GET.
type Option func(*http.Request)

// Host sets the Host header.
func Host(host string) Option {
	return func(r *http.Request) { r.Host = host }
}

// Header sets a header.
func Header(name, value string) Option {
	return func(r *http.Request) { r.Header.Set(name, value) }
}

// Until lets the call last until ctx ends, in place of the usual timeout.
func Until(ctx context.Context) Option {
	return func(r *http.Request) { *r = *r.WithContext(ctx) }
}

// Post makes the call a POST of body.
func Post(body string) Option {
	return func(r *http.Request) {
		r.Method = http.MethodPost
		r.Body = io.NopCloser(strings.NewReader(body))
		r.ContentLength = int64(len(body))
	}
}

// Call makes one call on a new connection. An answer that is cut short is an error.
func Call(url string, options ...Option) (Answer, error) {
	return call(url, options, func() {})
}

// call runs onFirstByte once a backend's body has begun to arrive.
func call(url string, options []Option, onFirstByte func()) (Answer, error) {
	request, err := http.NewRequest(http.MethodGet, url, nil)
	if err != nil {
		return Answer{}, err
	}
	for _, option := range options {
		option(request)
	}
	response, err := clientFor(request).Do(request)
	if err != nil {
		return Answer{}, err
	}
	defer response.Body.Close()

	answer := Answer{Status: response.StatusCode, Proto: response.Proto, Header: response.Header, Backend: response.Header.Get(nameHeader)}
	if answer.Backend == "" {
		return answer, nil
	}
	first := make([]byte, 1)
	if _, err := io.ReadFull(response.Body, first); err != nil {
		return answer, fmt.Errorf("reading the answer of %s: %w", answer.Backend, err)
	}
	onFirstByte()
	rest, err := io.ReadAll(response.Body)
	if err != nil {
		return answer, fmt.Errorf("reading the answer of %s: %w", answer.Backend, err)
	}
	return answer, json.Unmarshal(append(first, rest...), &answer.Received)
}

// Answering calls url many times, each on a new connection, and returns every
// distinct [Answer.From], sorted. It finds all of up to four evenly balanced backends.
func Answering(url string, options ...Option) ([]string, error) {
	const calls = 24
	seen := map[string]bool{}
	for range calls {
		answer, err := Call(url, options...)
		if err != nil {
			return nil, err
		}
		seen[answer.From()] = true
	}
	return slices.Sorted(maps.Keys(seen)), nil
}

// AnsweredBy returns an error unless url is answered by these and no others.
// Each is a backend's name or a status that the load balancer gives, like "404".
func AnsweredBy(url string, want []string, options ...Option) error {
	got, err := Answering(url, options...)
	if err != nil {
		return err
	}
	if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		return fmt.Errorf("%s is answered by %v, want %v", url, got, want)
	}
	return nil
}

// Expect fails the test unless url is answered, right now, by these and no others.
func Expect(t testing.TB, url string, want ...string) {
	t.Helper()
	if err := AnsweredBy(url, want); err != nil {
		t.Fatal(err)
	}
}
