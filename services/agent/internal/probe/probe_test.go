package probe

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var check = lbr.HealthCheck{Path: "/up?deep=1", Interval: lbr.Duration(5 * time.Millisecond), Timeout: lbr.Duration(testenv.Patience)}

func serve(t *testing.T, handle http.HandlerFunc) lbr.Upstream {
	t.Helper()
	server := httptest.NewServer(handle)
	t.Cleanup(server.Close)
	return lbr.Upstream{Address: server.Listener.Addr().String()}
}

func answering(code int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
}

func sending(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = conn.Write([]byte(text))
			_ = conn.Close()
		}
	}
}

func TestOneTry(t *testing.T) {
	t.Parallel()
	elsewhere := serve(t, func(http.ResponseWriter, *http.Request) { t.Error("a redirect was followed") })
	for name, test := range map[string]struct {
		handle http.HandlerFunc
		want   string
	}{
		"no content": {answering(http.StatusNoContent), ""},
		"not found":  {answering(http.StatusNotFound), "status 404"},
		"unready":    {answering(http.StatusServiceUnavailable), "status 503"},
		"closed":     {sending(""), "the connection was closed with no answer"},
		"not HTTP":   {sending("-ERR a secret\r\n\r\n"), "no valid HTTP answer"},
		"redirect":   {http.RedirectHandler("http://"+elsewhere.Address, http.StatusFound).ServeHTTP, ""},
		"endless body": {func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).Flush()
			<-r.Context().Done()
		}, ""},
	} {
		if got := try(t.Context(), "", check, serve(t, test.handle)); got != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}

	brief := check
	brief.Timeout = lbr.Duration(20 * time.Millisecond)
	if got := try(t.Context(), "", brief, serve(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })); got != "no answer within 20ms" {
		t.Errorf("an upstream that hangs gives %q", got)
	}
}

func TestATryGoesToTheResolvedAddressUnderTheRightHost(t *testing.T) {
	t.Parallel()
	seen := make(chan string, 1)
	resolved := serve(t, func(_ http.ResponseWriter, r *http.Request) { seen <- r.Method + " " + r.Host + r.RequestURI }).Address
	_, port, _ := net.SplitHostPort(resolved)
	upstream := lbr.Upstream{Address: "localhost:" + port, ResolvedAddress: resolved}
	for host, want := range map[string]string{"": "GET localhost:" + port + "/up?deep=1", "shop.example": "GET shop.example/up?deep=1"} {
		named := check
		named.Host = host
		if fault := try(t.Context(), "", named, upstream); fault != "" {
			t.Fatal(fault)
		}
		if got := <-seen; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestUpstreamsAreTriedUntilTheyPass(t *testing.T) {
	t.Parallel()
	var ready atomic.Bool
	var soundTries atomic.Int32
	sound := serve(t, func(http.ResponseWriter, *http.Request) { soundTries.Add(1) })
	late := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		if !ready.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	var last atomic.Pointer[events.ProbeReport]
	prober := New(func(report events.ProbeReport) { last.Store(&report) })
	await := func(what string, passed int, fault string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			report := last.Load()
			if report == nil || report.Request != 7 || len(report.Passed) != passed ||
				!slices.Contains(report.Passed, sound.Address) || report.Faults[late.Address] != fault {
				return fmt.Errorf("the last report is %+v, and not that %s", report, what)
			}
			return nil
		})
	}
	probe := events.Probe{Request: 7, Check: check, Upstreams: []lbr.Upstream{sound, late}, For: lbr.Duration(time.Hour)}

	prober.Handle(t.Context(), probe)
	await("one passes", 1, "status 503")
	ready.Store(true)
	await("both pass", 2, "")
	last.Store(nil)
	prober.Handle(t.Context(), probe)
	await("a repeated probe is answered", 2, "")

	prober.Handle(t.Context(), events.Probe{Request: 7})
	prober.Wait()
	if soundTries.Load() != 1 || len(prober.runs) != 0 {
		t.Errorf("an upstream that passed was tried %d times, and %d runs are left", soundTries.Load(), len(prober.runs))
	}
}

func TestTriesEndByThemselves(t *testing.T) {
	t.Parallel()
	upstreams := []lbr.Upstream{serve(t, answering(http.StatusServiceUnavailable))}
	ended, cancel := context.WithCancel(t.Context())
	prober := New(func(events.ProbeReport) {})
	prober.Handle(t.Context(), events.Probe{Request: 1, Check: check, Upstreams: upstreams, For: lbr.Duration(20 * time.Millisecond)})
	prober.Handle(ended, events.Probe{Request: 2, Check: check, Upstreams: upstreams, For: lbr.Duration(time.Hour)})
	cancel()
	prober.Wait()
	if len(prober.runs) != 0 {
		t.Errorf("%d runs are left", len(prober.runs))
	}
}
