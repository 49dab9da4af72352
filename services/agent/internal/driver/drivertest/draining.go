package drivertest

import (
	"fmt"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

func finish(t *testing.T, call *backend.HeldCall) {
	t.Helper()
	if err := call.Finish(); err != nil {
		t.Fatalf("the held call failed: %v", err)
	}
}

func echo(t *testing.T, socket *backend.Socket) {
	t.Helper()
	if err := socket.Echo("still here"); err != nil {
		t.Fatalf("the WebSocket to %s failed: %v", socket.Backend, err)
	}
}

func testDrainWaitsForCalls(t *testing.T, p *Proxy) {
	old, fresh := backend.Start(t, "old"), backend.Start(t, "new")
	p.Start(Service("app", "/app", old))
	call := old.Hold(t, p.URL("/app"))
	socket := backend.DialSocket(t, p.URL("/app"))

	p.Put(Service("app", "/app", fresh))
	drained := p.Drained(old)
	p.Expect("/app", "new")
	p.ExpectPending(drained, "the drain of a node with a call open")

	finish(t, call)
	p.ExpectPending(drained, "the drain of a node with a WebSocket open")
	echo(t, socket)

	socket.Close()
	p.Await(drained, "the drain")
	select {
	case <-p.Drained(old):
	default:
		t.Error("Drained of an address that has drained is not closed already")
	}
}

// A proxy that reloads leaves the call with a worker that is several versions old.
func testDrainAcrossChanges(t *testing.T, p *Proxy) {
	old, other := backend.Start(t, "old"), backend.Start(t, "other")
	p.Start(Service("app", "/app", old))
	call := old.Hold(t, p.URL("/app"))

	p.Put(Service("before", "/before", other))
	p.Apply(driver.Change{Remove: []string{"app"}})
	p.Put(Service("after", "/after", other))
	drained := p.Drained(old)
	p.ExpectPending(drained, "the drain of a node with a call open")

	finish(t, call)
	p.Await(drained, "the drain")
}

func testDrainIgnoresOtherServices(t *testing.T, p *Proxy) {
	old, fresh, chat := backend.Start(t, "old"), backend.Start(t, "new"), backend.Start(t, "chat")
	p.Start(Service("app", "/app", old), Service("chat", "/chat", chat))
	socket := backend.DialSocket(t, p.URL("/chat"))

	call := old.Hold(t, p.URL("/app"))
	p.Put(Service("app", "/app", fresh))
	drained := p.Drained(old)
	finish(t, call)
	p.Await(drained, "a drain beside another service's WebSocket")

	// The same holds for a change of routes, which some proxies make another way.
	call = fresh.Hold(t, p.URL("/app"))
	p.Apply(driver.Change{Remove: []string{"app"}})
	drained = p.Drained(fresh)
	finish(t, call)
	p.Await(drained, "a drain beside another service's WebSocket")
	echo(t, socket)
}

func testDrainOfReturningAddress(t *testing.T, p *Proxy) {
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	p.Start(Service("app", "/app", a))
	call := a.Hold(t, p.URL("/app"))

	p.Put(Service("app", "/app", b))
	drained := p.Drained(a)
	p.Put(Service("app", "/app", a, b))
	p.Expect("/app", "a", "b")
	p.Await(drained, "an address that came back to stop counting as removed")

	p.Put(Service("app", "/app", b))
	drained = p.Drained(a)
	p.ExpectPending(drained, "the drain of a node with a call from before its first removal")
	finish(t, call)
	p.Await(drained, "the second drain")
}

func testRollingReplacement(t *testing.T, p *Proxy) {
	var backends []*backend.Backend
	for i := range 6 {
		b := backend.Start(t, fmt.Sprint("task-", i))
		b.SetDelay(150 * time.Millisecond)
		backends = append(backends, b)
	}
	p.Start(Service("app", "/app", backends[:2]...))
	// No proxy repeats a POST, so a retry cannot hide a call that was cut.
	load := backend.StartLoad(t, p.URL("/app"), 8, backend.Post("order"))

	for i, old := range backends[:len(backends)-2] {
		load.AwaitAnswer(t, old.Name)
		service := Service("app", "/app", backends[i+1:i+3]...)
		if i%2 == 1 {
			service = withPaths(service, "/also")
		}
		p.Put(service)
		p.Await(p.Drained(old), "the drain of "+old.Name)
		old.Kill()
	}
	load.AwaitAnswer(t, backends[len(backends)-1].Name)
	if err := load.Stop(); err != nil {
		t.Error(err)
	}
}
