package balancer

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/testenv"
)

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func status(code int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	_, _ = w.Write(body)
}

func hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

func hangUp(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func newTransport(t *testing.T, nodes ...string) *Transport {
	transport := &Transport{Service: "svc", Balancer: New(nodes, Config{Timeout: time.Hour}), Base: new(http.Transport)}
	t.Cleanup(transport.CloseIdleConnections)
	return transport
}

// fetch returns a response's status and body. With a body of its own the request is a POST.
func fetch(ctx context.Context, client *http.Client, target string, body io.Reader) (int, string, error) {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(ctx, method, target, body)
	if err != nil {
		return 0, "", err
	}
	resp, err := client.Do(req)
	if err != nil {
		return 0, "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return resp.StatusCode, string(text), err
}

func call(t *testing.T, transport *Transport, body io.Reader) (int, string, error) {
	return fetch(t.Context(), &http.Client{Transport: transport}, "http://svc/", body)
}

// wantOutcome checks the one call that was made since the last check.
func wantOutcome(t *testing.T, transport *Transport, want Outcome) {
	t.Helper()
	summary, _ := transport.Balancer.engine().Summarize()
	if len(summary.Nodes) != 1 {
		t.Fatalf("summary = %+v, want one node", summary)
	}
	count := func(n events.NodeOutcomes) int {
		return map[Outcome]int{Success: n.Successes, Failure: n.Failures, Timeout: n.Timeouts, Ignored: n.Ignored}[want]
	}
	if count(summary.Nodes[0]) != 1 {
		t.Errorf("outcomes = %+v, want one %v", summary.Nodes[0], want)
	}
}

// stream is a body that cannot be rewound, and counts how often it is closed.
type stream struct {
	io.Reader
	closes atomic.Int32
}

func (s *stream) Close() error {
	s.closes.Add(1)
	return nil
}

func (s *stream) wantClosedOnce(t *testing.T) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if s.closes.Load() != 1 {
			return errors.New("the body was not closed exactly once")
		}
		return nil
	})
}

func TestWhoseFaultItIs(t *testing.T) {
	for name, tc := range map[string]struct {
		handler http.HandlerFunc
		body    io.Reader
		timeout time.Duration
		want    Outcome
	}{
		"200":             {handler: status(200), want: Success},
		"304":             {handler: status(304), want: Success},
		"404":             {handler: status(404), want: Ignored},
		"429":             {handler: status(429), want: Failure},
		"503":             {handler: status(503), want: Failure},
		"node hangs up":   {handler: hangUp, want: Failure},
		"node hangs":      {handler: hang, timeout: 200 * time.Millisecond, want: Timeout},
		"unreadable body": {handler: echo, body: iotest.ErrReader(io.ErrUnexpectedEOF), want: Ignored},
	} {
		t.Run(name, func(t *testing.T) {
			transport := newTransport(t, serve(t, tc.handler))
			_, _, _ = fetch(t.Context(), &http.Client{Transport: transport, Timeout: tc.timeout}, "http://svc/", tc.body)
			wantOutcome(t, transport, tc.want)
		})
	}
}

func TestACallerHangingUpAfterALongWaitCountsAsATimeout(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	transport := newTransport(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		time.AfterFunc(health.LongWait(0), cancel)
		hang(w, r)
	}))
	_, _, _ = fetch(ctx, &http.Client{Transport: transport}, "http://svc/", nil)
	wantOutcome(t, transport, Timeout)
}

func TestHeldRequestsAreServed(t *testing.T) {
	const requests = 30
	node := serve(t, status(200))
	transport := newTransport(t, node)
	_, _, _ = call(t, transport, nil)
	transport.Balancer.engine().Follow(events.Weights{Nodes: []events.NodeWeight{{Upstream: node, Weight: 1}}, HarmMS: 60_000}, 0)
	for _, err := transport.Balancer.Pick(); err == nil; {
		_, err = transport.Balancer.Pick()
	}
	var calling sync.WaitGroup
	for range requests {
		calling.Go(func() {
			if code, _, err := call(t, transport, nil); code != http.StatusOK {
				t.Errorf("status = %d, error %v", code, err)
			}
		})
	}
	calling.Wait()
	if summary, _ := transport.Balancer.engine().Summarize(); summary.Held < 2 {
		t.Errorf("%d calls were held", summary.Held)
	}
}

func TestACallerHangingUpAtOnceIsIgnoredWhateverItsCause(t *testing.T) {
	ctx, cancel := context.WithCancelCause(t.Context())
	transport := newTransport(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		cancel(errors.New("shutting down"))
		hang(w, r)
	}))
	_, _, _ = fetch(ctx, &http.Client{Transport: transport}, "http://svc/", nil)
	wantOutcome(t, transport, Ignored)
}

func TestTheClassifierCanBeReplaced(t *testing.T) {
	transport := newTransport(t, serve(t, status(200)))
	transport.Classify = func(*http.Response, error) Outcome { return Failure }
	_, _, _ = call(t, transport, nil)
	wantOutcome(t, transport, Failure)
}

func TestTrafficLeavesABadNodeAndComesBack(t *testing.T) {
	var healed atomic.Bool
	transport := newTransport(t, serve(t, status(200)), serve(t, func(w http.ResponseWriter, _ *http.Request) {
		if healed.Load() {
			w.WriteHeader(http.StatusAccepted)
		} else {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}))
	count := func(want int) (count int) {
		for range 200 {
			if code, _, _ := call(t, transport, nil); code == want {
				count++
			}
		}
		return count
	}
	if failures := count(http.StatusInternalServerError); failures > 10 {
		t.Errorf("%d of 200 calls failed", failures)
	}
	healed.Store(true)
	testenv.Eventually(t, func() error {
		if count(http.StatusAccepted) < 50 {
			return errors.New("the healed node has under a quarter of the calls")
		}
		return nil
	})
}

func TestAnUnreachableNodeCostsNoCall(t *testing.T) {
	nodes := []string{testenv.FreeAddr(t), testenv.FreeAddr(t), serve(t, echo)}
	for range 20 {
		body := &stream{Reader: strings.NewReader("payload")}
		if _, got, err := call(t, newTransport(t, nodes...), body); err != nil || got != "payload" {
			t.Fatalf("got %q, error %v", got, err)
		}
		body.wantClosedOnce(t)
	}
}

func TestWithNoReachableNodeTheDialErrorIsReturned(t *testing.T) {
	body := &stream{Reader: strings.NewReader("payload")}
	if _, _, err := call(t, newTransport(t, testenv.FreeAddr(t), testenv.FreeAddr(t)), body); !isDialError(err) {
		t.Errorf("error = %v, want a dial error", err)
	}
	body.wantClosedOnce(t)
}

func TestACallThatWasSentGoesToNoOtherNode(t *testing.T) {
	var received atomic.Int32
	handler := func(w http.ResponseWriter, r *http.Request) {
		received.Add(1)
		hangUp(w, r)
	}
	if _, _, err := call(t, newTransport(t, serve(t, handler), serve(t, handler)), nil); err == nil || received.Load() != 1 {
		t.Errorf("received %d times, error %v; want once, and an error", received.Load(), err)
	}
}

// The node takes a GET on a kept connection and dies. The standard transport
// then dials it again, and reports only that the dial failed.
func TestADialErrorAfterSendingIsNotRetried(t *testing.T) {
	transport, spare := newTransport(t), serve(t, status(200))
	var listener net.Listener
	var calls atomic.Int32
	dying := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if calls.Add(1) == 2 {
			transport.Balancer.SetNodes([]string{spare})
			_ = listener.Close()
			hangUp(w, r)
		}
	}))
	listener = dying.Listener
	dying.Start()
	defer dying.Close()
	transport.Balancer.SetNodes([]string{listener.Addr().String()})

	if _, _, err := call(t, transport, nil); err != nil {
		t.Fatal(err)
	}
	if _, _, err := call(t, transport, nil); err == nil {
		t.Error("a second node served the call")
	}
}

func TestARefusalCanBeMatchedAndClosesTheBody(t *testing.T) {
	full := New([]string{testenv.FreeAddr(t)}, Config{Policy: Essay})
	for _, err := full.Pick(); err == nil; {
		_, err = full.Pick()
	}
	for want, b := range map[error]*Balancer{ErrNoNodes: New(nil, Config{}), ErrOverloaded: full} {
		body := &stream{Reader: strings.NewReader("payload")}
		if _, _, err := call(t, &Transport{Balancer: b}, body); !errors.Is(err, want) {
			t.Errorf("error = %v, want %v", err, want)
		}
		body.wantClosedOnce(t)
	}
}

func TestOtherHostsAreNotBalanced(t *testing.T) {
	client := &http.Client{Transport: newTransport(t, serve(t, status(200)))}
	if code, _, err := fetch(t.Context(), client, "http://"+serve(t, status(202)), nil); code != 202 {
		t.Errorf("status = %d, error %v; want 202", code, err)
	}
}

func TestServesAReverseProxy(t *testing.T) {
	transport := newTransport(t, testenv.FreeAddr(t), serve(t, echo))
	transport.Service = ""
	proxy := &httputil.ReverseProxy{Transport: transport, Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Scheme = "http" }}
	front := "http://" + serve(t, proxy.ServeHTTP)
	for range 20 {
		if _, got, err := fetch(t.Context(), &http.Client{Transport: transport.Base}, front, strings.NewReader("payload")); got != "payload" {
			t.Fatalf("got %q, error %v", got, err)
		}
	}
}

func TestAnInvalidRequestIsNotHeldAgainstItsNode(t *testing.T) {
	transport := newTransport(t, serve(t, status(200)))
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://svc/", nil)
	req.Header.Set("Authorization", "Bearer token\n")
	if resp, err := transport.RoundTrip(req); err == nil {
		resp.Body.Close()
		t.Fatal("the request was sent")
	}
	wantOutcome(t, transport, Ignored)
}

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

func TestAnErrorOfAnyOtherBaseIsAFailure(t *testing.T) {
	transport := newTransport(t, "a:1")
	transport.Base = roundTripper(func(*http.Request) (*http.Response, error) { return nil, io.ErrUnexpectedEOF })
	_, _, _ = call(t, transport, nil)
	wantOutcome(t, transport, Failure)
}

// A round tripper may close a body after it has returned.
func TestALateCloseLeavesTheNextAttemptItsBody(t *testing.T) {
	transport, body := newTransport(t, "a:1", "b:1"), &stream{Reader: strings.NewReader("payload")}
	var first io.Closer
	transport.Base = roundTripper(func(req *http.Request) (*http.Response, error) {
		if first == nil {
			first = req.Body
			return nil, &net.OpError{Op: "dial", Err: io.EOF}
		}
		defer req.Body.Close()
		_, _ = req.Body.Read(make([]byte, 1))
		if _ = first.Close(); body.closes.Load() > 0 {
			t.Error("the body was closed while it was being sent")
		}
		return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
	})
	if _, _, err := call(t, transport, body); err != nil {
		t.Error(err)
	}
	body.wantClosedOnce(t)
}

func TestOnlyOtherHostsGoThroughTheDefaultProxy(t *testing.T) {
	standard := http.DefaultTransport.(*http.Transport)
	before := standard.Proxy
	defer func() { standard.Proxy = before }()
	standard.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: serve(t, status(502))})

	transport := newTransport(t, serve(t, status(200)))
	transport.Base = nil
	for target, want := range map[string]int{"http://svc/": 200, "http://" + serve(t, status(200)): 502} {
		if code, _, err := fetch(t.Context(), &http.Client{Transport: transport}, target, nil); code != want {
			t.Errorf("%s gave %d, error %v; want %d", target, code, err, want)
		}
	}
}
