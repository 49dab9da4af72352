// Package api gives tests a plain client for Ballast's HTTP API, and short ways to write requests.
package api

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Wait holds an answer until it is final.
var Wait = "?wait=" + testenv.Patience.String()

var client = &http.Client{Timeout: 2 * testenv.Patience, Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

// Client calls one API. A method that returns no error fails the test instead.
type Client struct {
	T   testing.TB
	URL string
	// Observe, if set, is shown every answer.
	Observe func(method, path string, status int, body []byte)
}

// Try makes one call. Headers come as name and value in turn.
func (c Client) Try(method, path string, body []byte, headers ...string) (status int, answer []byte, err error) {
	request, err := http.NewRequestWithContext(c.T.Context(), method, c.URL+path, bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	answer, err = io.ReadAll(response.Body)
	if err == nil && c.Observe != nil {
		c.Observe(method, path, response.StatusCode, answer)
	}
	return response.StatusCode, answer, err
}

// Retry repeats a call while it gets 504, as a scheduler does. A busy machine can cause that at any time.
func (c Client) Retry(method, path string, body []byte, headers ...string) (status int, answer []byte, err error) {
	for deadline := time.Now().Add(testenv.Patience); ; time.Sleep(20 * time.Millisecond) {
		status, answer, err = c.Try(method, path, body, headers...)
		if status != http.StatusGatewayTimeout || time.Now().After(deadline) {
			return status, answer, err
		}
	}
}

// Expect makes a call that must get this status, and an answer that holds this text.
func (c Client) Expect(status int, text, method, path string, body []byte, headers ...string) {
	c.T.Helper()
	call := c.Retry
	if status == http.StatusGatewayTimeout {
		call = c.Try
	}
	got, answer, err := call(method, path, body, headers...)
	if err != nil || got != status || !strings.Contains(string(answer), text) {
		c.T.Fatalf("%s %s gave %d %s (%v), want %d with %q", method, path, got, answer, err, status, text)
	}
}

// Fetch makes a call that should get 200, and decodes its answer.
func Fetch[Answer any](c Client, method, path string, body []byte) (decoded Answer, err error) {
	status, answer, err := c.Retry(method, path, body)
	if err == nil && status != http.StatusOK {
		err = fmt.Errorf("%s %s gave %d %s", method, path, status, answer)
	}
	if err == nil {
		err = json.Unmarshal(answer, &decoded)
	}
	return decoded, err
}

// Must is Fetch for a call that must get 200.
func Must[Answer any](c Client, method, path string, body []byte) Answer {
	c.T.Helper()
	answer, err := Fetch[Answer](c, method, path, body)
	if err != nil {
		c.T.Fatal(err)
	}
	return answer
}

// Post returns the first answer to a request.
func (c Client) Post(request lbr.Request) lbr.Response {
	c.T.Helper()
	return Must[lbr.Response](c, http.MethodPost, "/request", JSON(request))
}

// Get returns a request's status.
func (c Client) Get(id string) lbr.Response {
	c.T.Helper()
	return Must[lbr.Response](c, http.MethodGet, "/request/"+url.PathEscape(id), nil)
}

// Cancel returns the first answer to a cancel.
func (c Client) Cancel(id string) lbr.Response {
	c.T.Helper()
	return Must[lbr.Response](c, http.MethodDelete, "/request/"+url.PathEscape(id), nil)
}

// Await returns a request's final response.
func (c Client) Await(id string) lbr.Response {
	c.T.Helper()
	return Must[lbr.Response](c, http.MethodGet, "/request/"+url.PathEscape(id)+Wait, nil)
}

// Ends posts a request, which must end in this state with a message that holds these texts.
func (c Client) Ends(request lbr.Request, state lbr.State, texts ...string) lbr.Response {
	c.T.Helper()
	response := Must[lbr.Response](c, http.MethodPost, "/request"+Wait, JSON(request))
	Check(c.T, response, state, texts...)
	return response
}

// Succeeds posts requests in turn, each of which must end SUCCESS.
func (c Client) Succeeds(requests ...lbr.Request) {
	c.T.Helper()
	for _, request := range requests {
		c.Ends(request, lbr.Success)
	}
}

// State returns a service's committed state.
func (c Client) State(serviceID string) lbr.ServiceState {
	c.T.Helper()
	return Must[lbr.ServiceState](c, http.MethodGet, "/state/"+url.PathEscape(serviceID), nil)
}

// Check fails the test unless the response has this state, and a message that holds these texts.
func Check(t testing.TB, response lbr.Response, state lbr.State, texts ...string) {
	t.Helper()
	if response.State != state || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(response.Message, text) }) {
		t.Fatalf("request %s is %s: %s\nwant %s with %q", response.RequestID, response.State, response.Message, state, texts)
	}
}

// JSON encodes a request.
func JSON(request lbr.Request) []byte {
	data, _ := json.Marshal(request)
	return data
}

// Service returns a definition that serves /id in the default group.
func Service(id string) lbr.Service {
	return lbr.Service{ID: id, BasePath: "/" + id, Groups: []string{"default"}}
}

// Upstreams returns an upstream for each address.
func Upstreams(addresses ...string) (upstreams []lbr.Upstream) {
	for _, address := range addresses {
		upstreams = append(upstreams, lbr.Upstream{Address: address})
	}
	return upstreams
}

// Add returns a request that adds upstreams.
func Add(id string, service lbr.Service, addresses ...string) lbr.Request {
	return lbr.Request{ID: id, Service: service, AddUpstreams: Upstreams(addresses...)}
}

// Remove returns a request that removes upstreams.
func Remove(id string, service lbr.Service, addresses ...string) lbr.Request {
	return lbr.Request{ID: id, Service: service, RemoveUpstreams: Upstreams(addresses...)}
}

// Delete returns a request that deletes a service.
func Delete(id string, service lbr.Service) lbr.Request {
	return lbr.Request{ID: id, Service: service, Action: lbr.Delete}
}
