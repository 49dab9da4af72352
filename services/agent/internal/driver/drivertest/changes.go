package drivertest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

func testLiveWhenApplyReturns(t *testing.T, p *Proxy) {
	backends := []*backend.Backend{backend.Start(t, "a"), backend.Start(t, "b")}
	p.Start(Service("app", "/app"))
	for i := range 4 {
		b := backends[i%2]
		p.Put(Service("app", "/app", b))
		p.Expect("/app", b.Name)
	}
	for i := range 3 {
		p.Put(Service("app", fmt.Sprintf("/v%d", i+1), backends[0]))
		p.Expect(fmt.Sprintf("/v%d", i+1), "a")
		p.Expect(fmt.Sprintf("/v%d", i), "404")
	}
}

func testPathHandOver(t *testing.T, p *Proxy) {
	backends := []*backend.Backend{backend.Start(t, "a"), backend.Start(t, "b")}
	p.Start(Service("owner-0", "/app", backends[0]))
	load := backend.StartLoad(t, p.URL("/app"), 2)
	load.AwaitAnswer(t, "a")
	for i := 1; i <= 4; i++ {
		b := backends[i%2]
		p.Apply(driver.Change{
			Put:    []driver.Service{Service(fmt.Sprint("owner-", i), "/app", b)},
			Remove: []string{fmt.Sprint("owner-", i-1)},
		})
		p.Expect("/app", b.Name)
		load.AwaitAnswer(t, b.Name)
	}
	if err := load.Stop(); err != nil {
		t.Error(err)
	}
}

func testLostRoute(t *testing.T, p *Proxy) {
	idle := withPaths(Service("idle", "/app"), "/kept")
	p.Start(idle)
	p.Expect("/app", "503")

	reduced := idle
	reduced.Routes, reduced.LostRoutes = []driver.Route{{Path: "/kept"}}, true
	p.Put(Service("owner", "/app", backend.Start(t, "owner")), reduced)
	p.Expect("/app", "owner")
	p.Expect("/kept", "503")

	reduced.Routes = nil
	p.Put(reduced)
	p.Expect("/app", "owner")
	p.Expect("/kept", "404")
}

func testRemoval(t *testing.T, p *Proxy) {
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	p.Start(Service("outer", "/app", a), Service("inner", "/app/inner", a, b))

	p.Put(Service("inner", "/app/inner", b))
	p.Expect("/app/inner", "b")
	p.Put(Service("inner", "/app/inner"))
	p.Expect("/app/inner", "503")
	p.Apply(driver.Change{Remove: []string{"inner", "never-known"}})
	p.Expect("/app/inner", "a")
	p.Apply(driver.Change{Remove: []string{"outer"}})
	p.Expect("/app/inner", "404")
}

func testRefusedChange(t *testing.T, p *Proxy) {
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	p.Start(Service("kept", "/kept", a), Service("changed", "/changed", a))
	expectUnchanged := func() {
		t.Helper()
		expectRoutes(t, p, map[string]string{"/kept": "a", "/changed": "a", "/added": "404", "/bad": "404"})
	}
	refuse := func(bad driver.Service, cause string) driver.Step {
		t.Helper()
		refusal := p.Refused(driver.Change{
			Put:    []driver.Service{Service("changed", "/changed", b), bad, Service("added", "/added", b)},
			Remove: []string{"kept"},
		})
		if refusal.ServiceID != "bad" || !strings.Contains(refusal.Error(), cause) {
			t.Errorf("the refusal blames %q with %q, want it to blame bad and mention %s", refusal.ServiceID, refusal, cause)
		}
		expectUnchanged()
		return refusal.Step
	}

	if step := refuse(withTemplate(Service("bad", "/bad", b), "no-such-template"), "no-such-template"); step != driver.StepTemplate {
		t.Errorf("an unknown template failed the %s step", step)
	}
	want := driver.StepRender
	if p.Driver.Capabilities().UserTemplates {
		want = driver.StepCheck // The template prints the option, and the proxy refuses it.
	}
	if step := refuse(withReadTimeout(Service("bad", "/bad", b), "soon"), "imeout"); step != want {
		t.Errorf("a timeout that is invalid failed the %s step", step)
	}
	p.Await(p.Drained(a), "an address that was never removed to count as drained")

	// No part of a refused change may go live with the next one.
	p.Put(Service("later", "/later", b))
	p.Expect("/later", "b")
	expectUnchanged()
}

func testChangeFlags(t *testing.T, p *Proxy) {
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	p.Start()
	p.Apply(driver.Change{Put: []driver.Service{Service("app", "/app", a)}, SkipCheck: true})
	p.Expect("/app", "a")

	// A driver may apply this at once or leave it for later, but must say so if it is not live.
	warnings := p.Apply(driver.Change{Put: []driver.Service{Service("app", "/moved", b)}, SkipReload: true})
	if len(warnings["app"]) == 0 {
		p.Expect("/moved", "b")
	}
	p.Apply(driver.Change{ForceReload: true})
	p.Expect("/moved", "b")
	p.Expect("/app", "404")

	p.Apply(driver.Change{})
	if warnings := p.Put(Service("app", "/moved", b)); len(warnings) > 0 && p.Driver.Capabilities().Confirms {
		t.Errorf("a plain change gave warnings: %v", warnings)
	}
	p.Expect("/moved", "b")
}
