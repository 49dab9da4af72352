package cli

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/internal/request/code"
)

const (
	// parallelCalls lets many services share each of a proxy's reloads.
	parallelCalls = 256
	callTimeout   = 2 * time.Minute
	jsonType      = "application/json"
)

var errBadURL = errors.New("must be a URL with no query, such as http://127.0.0.1:8080")

// remote is the HTTP API of a running Ballast.
type remote struct {
	url, key string
	client   *http.Client
	// reached is set by the first 200.
	reached atomic.Bool
	// received counts the bytes of all answers.
	received atomic.Int64
	// again, if set, is asked whether to repeat a call that has failed.
	again func(context.Context, error) bool
}

func newRemote(config Config) (*remote, error) {
	if base, err := url.Parse(config.URL); err != nil || !isURL(config.URL) || base.Host == "" || base.RawQuery != "" {
		return nil, errBadURL
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxIdleConns, transport.MaxIdleConnsPerHost = parallelCalls, parallelCalls
	transport.ResponseHeaderTimeout = callTimeout
	if config.CA != "" {
		roots, err := trust(config.CA)
		if err != nil {
			return nil, fmt.Errorf("BALLAST_TLS_CA: %w", err)
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	}
	// A redirect would turn a POST into a GET, whose 200 would pass for success.
	stay := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &remote{
		url: strings.TrimRight(config.URL, "/"), key: config.AuthKey,
		client: &http.Client{Transport: transport, CheckRedirect: stay},
	}, nil
}

func isURL(text string) bool {
	text = strings.ToLower(text)
	return strings.HasPrefix(text, "http://") || strings.HasPrefix(text, "https://")
}

func trust(path string) (*x509.CertPool, error) {
	certificates, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM(certificates) {
		return nil, fmt.Errorf("%s has no PEM certificate", path)
	}
	return roots, nil
}

// statusError is an answer other than 200.
type statusError struct {
	code    int
	message string
}

func (e statusError) Error() string {
	return strings.TrimSuffix(fmt.Sprintf("%d %s: %s", e.code, http.StatusText(e.code), e.message), ": ")
}

// notFound reports whether the API itself has said that a thing does not exist.
func notFound(err error) bool {
	status, answered := errors.AsType[statusError](err)
	return answered && status.code == http.StatusNotFound && status.message != "" && !code.UnknownRoute.In(status.message)
}

// passing reports whether a failed call may work the next time.
func (r *remote) passing(err error) bool {
	if status, answered := errors.AsType[statusError](err); answered {
		return status.code >= http.StatusInternalServerError
	}
	_, network := errors.AsType[*net.OpError](err)
	lost := network || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, context.DeadlineExceeded)
	// Some ways to lose a call, such as HTTP/2's, have no exported error. Before the
	// first answer, an unknown error more likely means a wrong address.
	return lost || r.reached.Load() && !errors.Is(err, errNotTheAPI)
}

// neverSent reports whether a call failed before any server could have seen it.
func neverSent(err error) bool {
	network, ok := errors.AsType[*net.OpError](err)
	return ok && network.Op == "dial"
}

// callError names the call that failed, without the URL's query and password, which may be secret.
type callError struct {
	call string
	// ours is set for a call to Ballast.
	ours  bool
	cause error
}

func (e callError) Error() string { return e.call + ": " + e.cause.Error() }

func (e callError) Unwrap() error { return e.cause }

// call is [remote.whole] for a path of the API.
func (r *remote) call(ctx context.Context, method, path string, body []byte) ([]byte, http.Header, error) {
	return r.whole(ctx, exchange{method, r.url + path, r.key, jsonType, body})
}

// whole returns the body and the header of a 200.
func (r *remote) whole(ctx context.Context, e exchange) (answer []byte, header http.Header, err error) {
	err = r.repeat(ctx, func() error {
		ctx, cancel := context.WithTimeout(ctx, callTimeout)
		defer cancel()
		return r.stream(ctx, e, func(response *http.Response) (err error) {
			header = response.Header
			answer, err = io.ReadAll(countedReader{response.Body, &r.received})
			return err
		})
	})
	return answer, header, err
}

// repeat makes a call until it works, or again says to stop.
func (r *remote) repeat(ctx context.Context, call func() error) error {
	for {
		if err := call(); err == nil || r.again == nil || !r.again(ctx, err) {
			return err
		}
	}
}

// follow hands read the body of a 200 as it arrives, for as long as that takes.
func (r *remote) follow(ctx context.Context, path, accept string, read func(io.Reader) error) error {
	return r.stream(ctx, exchange{http.MethodGet, r.url + path, r.key, accept, nil}, func(response *http.Response) error { return read(response.Body) })
}

// exchange is one call.
type exchange struct {
	method, target, key, accept string
	body                        []byte
}

func (r *remote) stream(ctx context.Context, e exchange, read func(*http.Response) error) error {
	request, err := http.NewRequestWithContext(ctx, e.method, e.target, bytes.NewReader(e.body))
	if err != nil {
		return errors.Unwrap(err)
	}
	request.Header.Set("Accept", e.accept)
	if e.key != "" {
		request.Header.Set("Authorization", "Bearer "+e.key)
	}
	ours := strings.HasPrefix(e.target, r.url+"/")
	if err := r.send(request, ours, read); err != nil {
		return callError{fmt.Sprintf("%s %s://%s%s", e.method, request.URL.Scheme, request.URL.Host, request.URL.Path), ours, err}
	}
	return nil
}

func (r *remote) send(request *http.Request, ours bool, read func(*http.Response) error) error {
	response, err := r.client.Do(request)
	if _, untrusted := errors.AsType[x509.UnknownAuthorityError](err); untrusted {
		return fmt.Errorf("%w; name its authority in BALLAST_TLS_CA", errors.Unwrap(err))
	} else if err != nil {
		return errors.Unwrap(err)
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		r.reached.Store(true)
		return read(response)
	}
	var problem struct{ Message string }
	_ = json.NewDecoder(response.Body).Decode(&problem) // The status alone tells of an answer that is not the API's.
	if response.StatusCode == http.StatusForbidden && ours {
		problem.Message += " (check BALLAST_AUTH_KEY)"
	}
	return statusError{response.StatusCode, problem.Message}
}

type countedReader struct {
	io.Reader
	count *atomic.Int64
}

func (r countedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count.Add(int64(n))
	return n, err
}

func (r *remote) progress() string { return fmt.Sprintf("received %d kB", r.received.Load()/1000) }
