package haproxy

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// connect returns a connection that the current worker has accepted. It must be the only one.
func (r *rig) connect() net.Conn {
	r.t.Helper()
	conn, err := net.Dial("tcp", r.Addr)
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { _ = conn.Close() })
	testenv.Eventually(r.t, func() error {
		state, err := r.driver().workers.master.info(r.t.Context(), r.processes().current)
		if err == nil && state.connections != 1 {
			return fmt.Errorf("the worker has %d connections", state.connections)
		}
		return err
	})
	return conn
}

// connectSilently is connect for a client that HAProxy waits for longer than any test does.
func (r *rig) connectSilently() net.Conn {
	r.t.Helper()
	r.locked(func(d *Driver) {
		m := d.haproxy.instance.(*managed)
		m.main = strings.ReplaceAll(m.main, "timeout http-request 10s", "timeout http-request 1h")
	})
	r.Apply(driver.Change{ForceReload: true, SkipCheck: true})
	return r.connect()
}

func callApp(t *testing.T, conn net.Conn) (answer []byte) {
	t.Helper()
	fmt.Fprint(conn, "GET /app HTTP/1.1\r\nHost: any.test\r\n\r\n")
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if answer, err = io.ReadAll(response.Body); err != nil || response.StatusCode != http.StatusOK {
		t.Fatalf("the call got %s (%v)", response.Status, err)
	}
	return answer
}

func TestOldWorkersSilentClientHoldsUpNoDrain(t *testing.T) {
	t.Parallel()
	r, old, fresh := newRig(t, filedriver.Config{}), backend.Start(t, "old"), backend.Start(t, "new")
	r.Start(drivertest.Service("app", "/app", old))
	silent := r.connectSilently()
	r.Put(drivertest.Service("other", "/other", fresh))
	r.Put(drivertest.Service("app", "/app", fresh))
	r.Await(r.Drained(old), "the drain")

	answer := callApp(t, silent)
	if old.Calls() != 0 || fresh.Calls() != 1 {
		t.Errorf("the removed node got %d calls and the new one %d", old.Calls(), fresh.Calls())
	}
	var received backend.Received
	if err := json.Unmarshal(answer, &received); err != nil || !slices.Equal(received.Header["X-Forwarded-For"], []string{"127.0.0.1"}) {
		t.Errorf("the node received %s (%v), want the client's address once", answer, err)
	}
}

func TestLastWorkerServesItsSilentClient(t *testing.T) {
	t.Parallel()
	r := newRig(t, filedriver.Config{})
	r.Start(drivertest.Service("app", "/app", backend.Start(t, "a")))
	silent, stopped := r.connect(), make(chan struct{})
	go func() {
		defer close(stopped)
		if err := r.Driver.Stop(t.Context()); err != nil {
			t.Error(err)
		}
	}()
	defer r.Await(stopped, "the stop")
	testenv.Eventually(t, func() error {
		if _, err := backend.Call(r.URL("/app")); err == nil {
			return errors.New("HAProxy still listens")
		}
		return nil
	})
	callApp(t, silent)
}

// A user's template may take calls on a port of its own, which no old worker passes on.
func TestUnderUserTemplatesADrainWaitsForASilentClient(t *testing.T) {
	t.Parallel()
	r, old, fresh := newRig(t, filedriver.Config{Baragon: userConfig(t)}), backend.Start(t, "old"), backend.Start(t, "new")
	r.Start(drivertest.Service("app", "/app", old))
	silent := r.connectSilently()
	r.Put(drivertest.Service("other", "/other", fresh))

	r.Put(drivertest.Service("app", "/app", fresh))
	drained := r.Drained(old)
	r.ExpectPending(drained, "the drain of a node that an old worker may yet call")
	callApp(t, silent)
	if old.Calls() != 1 {
		t.Errorf("the old worker sent %d calls to the removed node, want 1", old.Calls())
	}
	r.Await(drained, "the drain")
}

func TestIdleClientHoldsUpNoDrain(t *testing.T) {
	t.Parallel()
	r, old, fresh := newRig(t, filedriver.Config{}), backend.Start(t, "old"), backend.Start(t, "new")
	r.Start(drivertest.Service("app", "/app", old))
	idle := r.connect()
	callApp(t, idle)

	r.Put(drivertest.Service("app", "/app", fresh))
	r.Await(r.Drained(old), "the drain")
	callApp(t, idle)
	if fresh.Calls() != 1 {
		t.Error("the next call on an open connection missed the new node")
	}
	r.Put(drivertest.Service("app", "/moved", old))
	r.Await(r.Drained(fresh), "the drain across a reload")
}

func TestDrainIgnoresTheSameNodeInAnotherService(t *testing.T) {
	t.Parallel()
	r, shared := newRig(t, filedriver.Config{}), backend.Start(t, "shared")
	r.Start(drivertest.Service("app", "/app", shared), drivertest.Service("other", "/other", shared))
	call := shared.Hold(t, r.URL("/other"))
	r.Put(drivertest.Service("app", "/app"))
	r.Await(r.Drained(shared), "a drain beside another service's call")
	finish(t, call)
}

func TestDrainByName(t *testing.T) {
	t.Parallel()
	var dns zone
	r, old := newRig(t, filedriver.Config{Settings: template.Settings{Resolver: &dns}}), backend.Start(t, "old")
	app, name := drivertest.Service("app", "/app"), dns.add(old)
	r.Start(withUpstreams(app, name))
	call := old.Hold(t, r.URL("/app"))
	r.Put(app)
	drained := r.Driver.Drained(t.Context(), name)
	r.ExpectPending(drained, "the drain of a node with a call open")
	finish(t, call)
	r.Await(drained, "the drain")
}

func TestOldWorkerMayRetryOnARemovedNode(t *testing.T) {
	t.Parallel()
	kept, removed := netip.MustParseAddrPort("127.0.0.1:1"), netip.MustParseAddrPort("127.0.0.1:2")
	old := serverTable{"app": {"kept": {endpoint: kept, enabled: true}, "removed": {endpoint: removed, enabled: true}}}
	current := serverTable{"app": {"kept": old["app"]["kept"]}}
	const connecting, waitingToRetry, established = 5, 3, 8
	for state, want := range map[int][]netip.AddrPort{connecting: {removed}, waitingToRetry: {removed}, established: nil} {
		open, err := parseCalls(fmt.Sprintf("0x1: proto=tcpv4 src=127.0.0.1:50314 fe=ballast be=app srv=kept scf=[8,280h,fd=13] scb=[%d,1h,fd=-1] rc=1\n\n", state))
		if err != nil {
			t.Fatal(err)
		}
		found := newDrainScan(current)
		found.addOld(old, info{stopping: true, connections: 1}, open)
		if got := slices.Collect(maps.Keys(found.undrained)); !slices.Equal(got, want) {
			t.Errorf("with a call in state %d, %v are undrained, want %v", state, got, want)
		}
	}
}

func TestNothingHasDrainedUntilHAProxyHasAnswered(t *testing.T) {
	t.Parallel()
	failure := errors.New("no answer")
	d := newDrains(func(context.Context) (endpointSet, error) { return endpointSet{}, failure }, testenv.Log(t))
	d.refresh(t.Context())
	if !d.draining("127.0.0.1:1") {
		t.Error("an address has drained, though an earlier agent may have left calls to it")
	}
	failure = nil
	d.refresh(t.Context())
	if d.draining("127.0.0.1:1") {
		t.Error("an address with no calls has not drained")
	}
}
