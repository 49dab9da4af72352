package drivertest

import (
	"context"
	"errors"
	"maps"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
)

func testStartLeavesOutBadServices(t *testing.T, p *Proxy) {
	a := backend.Start(t, "a")
	refused := p.TryStart(
		Service("first", "/first", a),
		withTemplate(Service("bad-template", "/bad-template", a), "no-such-template"),
		withReadTimeout(Service("bad-timeout", "/bad-timeout", a), "soon"),
		Service("last", "/last", a),
	)
	if ids := slices.Sorted(maps.Keys(refused)); !slices.Equal(ids, []string{"bad-template", "bad-timeout"}) {
		t.Errorf("Start refused %v, want bad-template and bad-timeout", refused)
	}
	expectRoutes(t, p, map[string]string{"/first": "a", "/last": "a", "/bad-template": "404", "/bad-timeout": "404"})

	p.Put(Service("bad-timeout", "/bad-timeout", a))
	p.Expect("/bad-timeout", "a")
}

func testRestart(t *testing.T, p *Proxy) {
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	p.Start(Service("kept", "/kept", a), Service("changed", "/changed", a))
	p.Put(Service("dropped", "/dropped", a))
	p.Stop()

	// Start serves what it is given, and not what the folder holds.
	p.Start(Service("kept", "/kept", a), Service("changed", "/changed", b))
	expectRoutes(t, p, map[string]string{"/kept": "a", "/changed": "b", "/dropped": "404"})
	p.Put(Service("added", "/added", b))
	expectRoutes(t, p, map[string]string{"/added": "b", "/dropped": "404"})
}

func testStopLetsCallsFinish(t *testing.T, p *Proxy) {
	a := backend.Start(t, "a")
	p.Start(Service("app", "/app", a))
	call := a.Hold(t, p.URL("/app"))
	socket := backend.DialSocket(t, p.URL("/app"))

	var stopErr error
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		stopErr = p.stop(t.Context())
	}()
	testenv.Eventually(t, func() error { return refusesConnections(p.Addr) })
	finish(t, call)
	p.ExpectPending(stopped, "the end of Stop, with a WebSocket open,")
	echo(t, socket)

	socket.Close()
	p.Await(stopped, "Stop")
	if stopErr != nil {
		t.Errorf("Stop: %v", stopErr)
	}
}

func testStopCutsCallsAtItsDeadline(t *testing.T, p *Proxy) {
	p.Start(Service("app", "/app", backend.Start(t, "a")))
	socket := backend.DialSocket(t, p.URL("/app"))

	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_ = p.stop(ctx) // a driver may report the calls that it cut
	testenv.Eventually(t, func() error {
		if socket.Echo("anyone there?") == nil {
			return errors.New("the WebSocket outlives Stop")
		}
		return refusesConnections(p.Addr)
	})
}

func refusesConnections(addr string) error {
	if conn, err := net.Dial("tcp", addr); err == nil {
		_ = conn.Close()
		return errors.New("the proxy still takes connections")
	}
	return nil
}
