package haproxy

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

func (r *rig) awaitWeights(name string, want map[string]int) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		servers, err := r.servers(name)
		got := map[string]int{}
		for _, s := range servers {
			got[s.endpoint.String()] = s.weight
		}
		if err == nil && !reflect.DeepEqual(got, want) {
			return fmt.Errorf("the weights are %v, want %v", got, want)
		}
		return err
	})
}

// awaitOutcomes sums up the outcomes by node, less their latency, until they are as wanted.
func (r *rig) awaitOutcomes(want map[string]events.NodeOutcomes) {
	r.t.Helper()
	got := map[string]events.NodeOutcomes{}
	testenv.Eventually(r.t, func() error {
		for _, summary := range r.Adaptive().Outcomes() {
			for _, node := range summary.Nodes {
				sum := got[node.Upstream]
				sum.Successes += node.Successes
				sum.Failures += node.Failures
				sum.Timeouts += node.Timeouts
				sum.Ignored += node.Ignored
				sum.Stalled += node.Stalled
				got[node.Upstream] = sum
			}
		}
		if !reflect.DeepEqual(got, want) {
			return fmt.Errorf("the outcomes are %+v, want %+v", got, want)
		}
		return nil
	})
}

func TestWeightsCostNoReloadAndOutliveHAProxy(t *testing.T) {
	t.Parallel()
	id := "app"
	shippedName, file := backendName(id), shardOf(id).file()
	for name, cfg := range map[string]filedriver.Config{shippedName: {Weights: true}, id: {Weights: true, Baragon: userConfig(t)}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var dns zone
			cfg.Settings.Resolver = &dns
			r, a, b, c := newRig(t, cfg), backend.Start(t, "a"), backend.Start(t, "b"), backend.Start(t, "c")
			app, named := drivertest.Service(id, "/app"), dns.add(a)
			r.Start(withUpstreams(app, named, b.Addr))
			r.Publish(id, map[string]float64{named: 0.2, b.Addr: 0.8})
			r.awaitWeights(name, map[string]int{a.Addr: 25, b.Addr: 100})

			r.Put(withUpstreams(app, named, b.Addr, c.Addr))
			want := map[string]int{a.Addr: 25, b.Addr: 100, c.Addr: 100}
			r.awaitWeights(name, want)
			r.expectReloads(0)
			if content, _ := os.ReadFile(r.liveFile(file)); !strings.Contains(string(content), a.Addr+" weight 25 ") {
				t.Errorf("the file lacks the weight:\n%s", content)
			}
			r.killProxy()
			r.awaitWeights(name, want)
		})
	}
}

func TestHowCallsEnd(t *testing.T) {
	t.Parallel()
	serve := func(handler http.HandlerFunc) string {
		server := httptest.NewServer(handler)
		t.Cleanup(server.Close)
		return server.Listener.Addr().String()
	}
	status := func(code int) string {
		return serve(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) })
	}
	raw := func(answer string) string {
		return serve(func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
				fmt.Fprint(conn, answer)
				_ = conn.Close()
			}
		})
	}
	slow := serve(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	want := map[string]events.NodeOutcomes{
		status(http.StatusOK):                 {Successes: 1},
		status(http.StatusNotFound):           {Ignored: 1},
		status(http.StatusServiceUnavailable): {Failures: 1},
		raw(""):                               {Failures: 1},
		raw("not HTTP\r\n\r\n"):               {Failures: 1},
		slow:                                  {Timeouts: 1},
		// The first try and three more.
		testenv.FreeAddr(t): {Failures: 4},
	}
	r := newRig(t, filedriver.Config{Weights: true})
	r.Start()
	for address := range want {
		options := lbr.Options{}
		if address == slow {
			options["nginxProxyReadTimeout"] = "50ms"
		}
		r.Put(withOptions(withUpstreams(drivertest.Service("app", "/app"), address), "", options))
		r.Call("/app")
		r.awaitOutcomes(map[string]events.NodeOutcomes{address: want[address]})
	}
}

func TestAClientGivingUpAfterALongWaitIsATimeout(t *testing.T) {
	t.Parallel()
	r, hung := newRig(t, filedriver.Config{Weights: true}), backend.Start(t, "hung")
	hung.SetDelay(time.Hour)
	r.Start(drivertest.Service("app", "/app", hung))
	client := r.connect()
	fmt.Fprint(client, "GET /app HTTP/1.1\r\nHost: any.test\r\n\r\n")
	testenv.Eventually(t, func() error {
		if hung.Calls() == 0 {
			return fmt.Errorf("%s has no call", hung.Name)
		}
		return nil
	})
	time.Sleep(1100 * time.Millisecond) // how long the client waits
	_ = client.Close()
	r.awaitOutcomes(map[string]events.NodeOutcomes{hung.Addr: {Timeouts: 1}})
}

func TestRetriesAreCountedOnce(t *testing.T) {
	t.Parallel()
	r, dead := newRig(t, filedriver.Config{Weights: true}), testenv.FreeAddr(t)
	// The pause between tries on a lone node is no longer than this timeout.
	r.Start(withOptions(withUpstreams(drivertest.Service("app", "/app"), dead), "", lbr.Options{"nginxProxyConnectTimeout": "200ms"}))
	for i := range 3 {
		if i == 2 {
			r.Put(drivertest.Service("other", "/other"))
		}
		r.Call("/app")
		r.awaitOutcomes(map[string]events.NodeOutcomes{dead: {Failures: 4}})
	}
}

func TestRecordsFromElsewhereAreIgnored(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{Weights: true}), backend.Start(t, "a")
	r.Start(drivertest.Service("app", "/app", a))
	conn, err := net.Dial("udp", r.driver().logs.conn.LocalAddr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	endpoint := netip.MustParseAddrPort(a.Addr)
	fmt.Fprintf(conn, "ballast_app %s %d 500 1 +1 -- 0 0 0 -\n", endpoint.Addr(), endpoint.Port())
	r.Call("/app")
	r.awaitOutcomes(map[string]events.NodeOutcomes{a.Addr: {Successes: 1}})
}
