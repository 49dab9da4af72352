package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"time"
)

type remoteConfig struct {
	URL     string `envconfig:"BALLAST_URL" default:"http://127.0.0.1:8080" desc:"where the API is"`
	AuthKey string `envconfig:"BALLAST_AUTH_KEY" desc:"is sent to the API as a bearer token; or name a file in BALLAST_AUTH_KEY_FILE"`
	CA      string `envconfig:"BALLAST_TLS_CA" desc:"a PEM file of certificate authorities to trust for HTTPS, besides the system's"`
}

const (
	// parallelCalls lets many services share each of a proxy's reloads.
	parallelCalls = 256
	callTimeout   = 2 * time.Minute
)

// remote is the HTTP API of a running Ballast.
type remote struct {
	url, key string
	client   *http.Client
	// received counts the bytes of all answers.
	received atomic.Int64
}

func newRemote() (*remote, error) {
	config, err := loadWithSecrets[remoteConfig]()
	if err != nil {
		return nil, err
	}
	if base, err := url.Parse(config.URL); err != nil || !isURL(config.URL) || base.Host == "" || base.RawQuery != "" {
		return nil, errors.New("BALLAST_URL must be a URL with no query, such as http://127.0.0.1:8080")
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxIdleConns, transport.MaxIdleConnsPerHost = parallelCalls, parallelCalls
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
		client: &http.Client{Transport: transport, CheckRedirect: stay, Timeout: callTimeout},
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

func (r *remote) call(ctx context.Context, method, path string, body []byte) ([]byte, error) {
	return r.fetch(ctx, method, r.url+path, r.key, body)
}

// fetch returns the body of a 200. Its errors leave out the URL's query and password, which may be secret.
func (r *remote) fetch(ctx context.Context, method, target, key string, body []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	request.Header.Set("Accept", "application/json")
	if key != "" {
		request.Header.Set("Authorization", "Bearer "+key)
	}
	answer, err := r.exchange(request)
	if err != nil {
		return nil, fmt.Errorf("%s %s://%s%s: %w", method, request.URL.Scheme, request.URL.Host, request.URL.Path, err)
	}
	return answer, nil
}

func (r *remote) exchange(request *http.Request) ([]byte, error) {
	response, err := r.client.Do(request)
	if _, untrusted := errors.AsType[x509.UnknownAuthorityError](err); untrusted {
		return nil, fmt.Errorf("%w; name its authority in BALLAST_TLS_CA", errors.Unwrap(err))
	} else if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(countedReader{response.Body, &r.received})
	if err != nil || response.StatusCode == http.StatusOK {
		return answer, err
	}
	var problem struct{ Message string }
	_ = json.Unmarshal(answer, &problem) // The status alone tells of an answer that is not the API's.
	if response.StatusCode == http.StatusForbidden && strings.HasPrefix(request.URL.String(), r.url+"/") {
		problem.Message += " (check BALLAST_AUTH_KEY)"
	}
	return nil, statusError{response.StatusCode, problem.Message}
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
