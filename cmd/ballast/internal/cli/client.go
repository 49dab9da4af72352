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

	"github.com/ballast-lb/ballast/internal/request/backup"
	"github.com/ballast-lb/ballast/internal/request/code"
	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const (
	// parallelCalls lets many services share each of a proxy's reloads.
	parallelCalls = 256
	callTimeout   = 2 * time.Minute
	jsonType      = "application/json"
)

var errBadURL = errors.New("must be a URL with no query, such as http://127.0.0.1:8080")

// apiClient is the HTTP API of a running Ballast.
type apiClient struct {
	url, key string
	client   *http.Client
	// reached is set by the first 200.
	reached atomic.Bool
	// received counts the bytes of all answers.
	received atomic.Int64
	// again, if set, is asked whether to repeat a call that has failed.
	shouldRetry func(context.Context, error) bool
}

func newAPIClient(config Config) (*apiClient, error) {
	if base, err := url.Parse(config.URL); err != nil || !isURL(config.URL) || base.Host == "" || base.RawQuery != "" {
		return nil, errBadURL
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxIdleConns, transport.MaxIdleConnsPerHost = parallelCalls, parallelCalls
	transport.ResponseHeaderTimeout = callTimeout
	if config.CA != "" {
		roots, err := loadRoots(config.CA)
		if err != nil {
			return nil, fmt.Errorf("BALLAST_TLS_CA: %w", err)
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	}
	// A redirect would turn a POST into a GET, whose 200 would look like success.
	noRedirects := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &apiClient{
		url: strings.TrimRight(config.URL, "/"), key: config.AuthKey,
		client: &http.Client{Transport: transport, CheckRedirect: noRedirects},
	}, nil
}

func isURL(text string) bool {
	text = strings.ToLower(text)
	return strings.HasPrefix(text, "http://") || strings.HasPrefix(text, "https://")
}

func loadRoots(path string) (*x509.CertPool, error) {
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

// isAPI404 reports whether the API itself has said that a thing does not exist.
func isAPI404(err error) bool {
	status, answered := errors.AsType[statusError](err)
	return answered && status.code == http.StatusNotFound && status.message != "" && !code.UnknownRoute.In(status.message)
}

// isTransient reports whether a failed call may work the next time.
func (r *apiClient) isTransient(err error) bool {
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
	// toBallast is set for a call to Ballast.
	toBallast bool
	cause     error
}

func (e callError) Error() string { return e.call + ": " + e.cause.Error() }

func (e callError) Unwrap() error { return e.cause }

// call is [remote.readAll] for a path of the API.
func (r *apiClient) call(ctx context.Context, method, path string, body []byte) ([]byte, http.Header, error) {
	return r.readAll(ctx, httpCall{method, r.url + path, r.key, jsonType, body})
}

// readAll returns the body and the header of a 200.
func (r *apiClient) readAll(ctx context.Context, e httpCall) (answer []byte, header http.Header, err error) {
	err = r.retry(ctx, func() error {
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

// retry makes a call until it succeeds, or shouldRetry returns false.
func (r *apiClient) retry(ctx context.Context, call func() error) error {
	for {
		if err := call(); err == nil || r.shouldRetry == nil || !r.shouldRetry(ctx, err) {
			return err
		}
	}
}

// follow passes the body of a 200 to read as it arrives, with no timeout.
func (r *apiClient) follow(ctx context.Context, path, accept string, read func(io.Reader) error) error {
	return r.stream(ctx, httpCall{http.MethodGet, r.url + path, r.key, accept, nil}, func(response *http.Response) error { return read(response.Body) })
}

// httpCall is one call.
type httpCall struct {
	method, target, key, accept string
	body                        []byte
}

func (r *apiClient) stream(ctx context.Context, e httpCall, read func(*http.Response) error) error {
	request, err := http.NewRequestWithContext(ctx, e.method, e.target, bytes.NewReader(e.body))
	if err != nil {
		return errors.Unwrap(err)
	}
	request.Header.Set("Accept", e.accept)
	if e.key != "" {
		request.Header.Set("Authorization", "Bearer "+e.key)
	}
	toBallast := strings.HasPrefix(e.target, r.url+"/")
	if err := r.send(request, toBallast, read); err != nil {
		return callError{fmt.Sprintf("%s %s://%s%s", e.method, request.URL.Scheme, request.URL.Host, request.URL.Path), toBallast, err}
	}
	return nil
}

func (r *apiClient) send(request *http.Request, toBallast bool, read func(*http.Response) error) error {
	response, err := r.client.Do(request)
	if _, untrusted := errors.AsType[x509.UnknownAuthorityError](err); untrusted {
		return fmt.Errorf("%w; name its authority in BALLAST_TLS_CA", errors.Unwrap(err))
	} else if err != nil {
		return r.checkScheme(request, errors.Unwrap(err))
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusOK {
		r.reached.Store(true)
		return read(response)
	}
	var problem struct{ Message string }
	_ = json.NewDecoder(response.Body).Decode(&problem) // An answer that is not the API's has no message.
	if response.StatusCode == http.StatusForbidden && toBallast {
		problem.Message += " (check BALLAST_AUTH_KEY)"
	}
	return r.checkScheme(request, statusError{response.StatusCode, problem.Message})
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

func (r *apiClient) progress() string { return fmt.Sprintf("received %d kB", r.received.Load()/1000) }

// callJSON makes a call, and decodes its answer.
func callJSON[Answer any](ctx context.Context, api *apiClient, method, path string, body []byte) (Answer, error) {
	answer, _, err := callJSONWithHeader[Answer](ctx, api, method, path, body)
	return answer, err
}

func callJSONWithHeader[Answer any](ctx context.Context, api *apiClient, method, path string, body []byte) (answer Answer, header http.Header, err error) {
	data, header, err := api.call(ctx, method, path, body)
	if err == nil {
		if err = json.Unmarshal(data, &answer); err != nil {
			err = fmt.Errorf("%w: %w", errNotTheAPI, err)
		}
	}
	return answer, header, err
}

var errNotTheAPI = errors.New("BALLAST_URL must be the address of `ballast serve` or `ballast ingest`, and this answer is not the API's; it may be from the port for traffic")

func get[Answer any](ctx context.Context, api *apiClient, path string) (Answer, error) {
	return callJSON[Answer](ctx, api, http.MethodGet, path, nil)
}

// notFoundError is a service or a request that does not exist.
type notFoundError struct{ kind, id, advice string }

func (e notFoundError) Error() string {
	return fmt.Sprintf("there is no %s %q; %s", e.kind, e.id, e.advice)
}

func isNotFound(err error) bool {
	_, absent := errors.AsType[notFoundError](err)
	return absent
}

func noService(id string) error {
	return notFoundError{"service", id, "`ballast services` lists the services, and `ballast apply` makes one"}
}

func (r *apiClient) service(ctx context.Context, id string) (lbr.ServiceState, error) {
	state, _, err := r.taggedService(ctx, id)
	return state, err
}

// taggedService also returns the condition that the service's definition is still the same.
func (r *apiClient) taggedService(ctx context.Context, id string) (lbr.ServiceState, plan.Condition, error) {
	state, header, err := callJSONWithHeader[lbr.ServiceState](ctx, r, http.MethodGet, "/state/"+backup.Segment(id), nil)
	if isAPI404(err) {
		return state, plan.Absent, noService(id)
	}
	return state, plan.Condition(header.Get(plan.TagHeader)), err
}

func requestPath(id string) string { return "/request/" + backup.Segment(id) }

func (r *apiClient) request(ctx context.Context, id string) (lbr.Response, error) {
	response, err := get[lbr.Response](ctx, r, requestPath(id))
	if isAPI404(err) {
		err = notFoundError{"request", id, "`ballast history SERVICE` lists a service's requests"}
	}
	return response, err
}

// queued is an unfinished request.
type queued struct {
	ServiceID string `json:"serviceId"`
	RequestID string `json:"requestId"`
}

// unfinishedOf returns the ids of a service's unfinished requests. It only serves advice, so a failure gives none.
func (r *apiClient) unfinishedOf(ctx context.Context, serviceID string) (ids []string) {
	queue, _ := get[[]queued](ctx, r, "/request")
	for _, request := range queue {
		if request.ServiceID == serviceID {
			ids = append(ids, request.RequestID)
		}
	}
	return ids
}

// namedRequest is [apiClient.request] for an id that a person has typed, which may be a service's by mistake.
func (r *apiClient) namedRequest(ctx context.Context, id string) (lbr.Response, error) {
	response, err := r.request(ctx, id)
	if isNotFound(err) {
		if ids := r.unfinishedOf(ctx, id); len(ids) > 0 {
			err = fmt.Errorf("%s is a service, and this needs the id of a request; it has %s: %s", id, count(len(ids), "unfinished request"), joinFirst(ids, 5))
		}
	}
	return response, err
}

// history streams a service's requests, newest first, while visit returns true. The whole list can be gigabytes.
func (r *apiClient) history(ctx context.Context, serviceID string, visit func(lbr.Response) (more bool)) error {
	return r.follow(ctx, "/request/history/"+backup.Segment(serviceID), jsonType, func(from io.Reader) error {
		list := json.NewDecoder(from)
		opening, err := list.Token()
		if _, garbled := errors.AsType[*json.SyntaxError](err); garbled || err == nil && opening != json.Delim('[') {
			return errNotTheAPI
		} else if err != nil {
			return err
		}
		for list.More() {
			var response lbr.Response
			if err := list.Decode(&response); err != nil || !visit(response) {
				return err
			}
		}
		_, err = list.Token()
		return err
	})
}
