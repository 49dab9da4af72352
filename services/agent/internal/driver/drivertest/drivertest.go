// Package drivertest is the suite that every driver passes. It drives a real load balancer, and checks where real
// calls go.
package drivertest

import (
	"context"
	"errors"
	"flag"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
)

// Factory returns a driver, not yet started, that takes traffic on addr and keeps its files in dir.
type Factory func(t *testing.T, addr, dir string) driver.Driver

// Main runs a driver's tests, this many at once unless -parallel says otherwise.
// They spend much of their time waiting for a proxy's timers, so that may be more than there are processors.
func Main(m *testing.M, parallel int) {
	if err := flag.Set("test.parallel", strconv.Itoa(parallel)); err != nil {
		panic(err)
	}
	m.Run()
}

// Run runs the cases that apply to the driver's capabilities. Each case has a driver of its own,
// which the suite starts and stops.
func Run(t *testing.T, factory Factory) {
	runCases(t, factory, []testCase{
		{"Routing", testRouting},
		{"CleanedPaths", testCleanedPaths},
		{"Upstreams", testUpstreams},
		{"AwkwardIDs", testAwkwardIDs},

		{"LiveWhenApplyReturns", testLiveWhenApplyReturns},
		{"PathHandOver", testPathHandOver},
		{"Removal", testRemoval},
		{"RefusedChange", testRefusedChange},
		{"ChangeFlags", testChangeFlags},

		{"Forwarding", testForwarding},
		{"Streaming", testStreaming},
		{"WebSocket", testWebSocket},
		{"FailingNodes", testFailingNodes},

		{"StartLeavesOutBadServices", testStartLeavesOutBadServices},
		{"Restart", testRestart},
	})
	can := factory(t, testenv.FreeAddr(t), t.TempDir()).Capabilities()
	if !can.UserTemplates {
		runCases(t, factory, []testCase{
			{"Domains", testDomains},
			{"AwkwardPaths", testAwkwardPaths},
			{"LostRoute", testLostRoute},
			{"WildcardDomains", testWildcardDomains},
			{"WholeSegments", testWholeSegments},
			{"StripPrefix", testStripPrefix},
		})
	} else {
		runCases(t, factory, []testCase{{"RouteOptionsAreRefused", testRouteOptionsAreRefused}})
	}
	if can.Confirms {
		runCases(t, factory, []testCase{
			{"DrainWaitsForCalls", testDrainWaitsForCalls},
			{"DrainAcrossChanges", testDrainAcrossChanges},
			{"DrainIgnoresOtherServices", testDrainIgnoresOtherServices},
			{"DrainOfReturningAddress", testDrainOfReturningAddress},
			{"RollingReplacement", testRollingReplacement},
		})
	}
	if !can.OutlivesAgent {
		runCases(t, factory, []testCase{
			{"StopLetsCallsFinish", testStopLetsCallsFinish},
			{"StopCutsCallsAtItsDeadline", testStopCutsCallsAtItsDeadline},
		})
	}
}

type testCase struct {
	name string
	run  func(*testing.T, *Proxy)
}

func runCases(t *testing.T, factory Factory, cases []testCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			c.run(t, NewProxy(t, factory))
		})
	}
}

// Proxy is a driver under test. Its methods fail the test on an error.
// A driver's own tests can use it too.
type Proxy struct {
	// Driver is the driver that Start made last.
	Driver driver.Driver
	Addr   string
	// TLSAddr is set if the proxy serves HTTPS.
	TLSAddr string
	Dir     string

	certificates certs.Set
	// calls is set if the proxy has an access log.
	calls *CallLog

	t       *testing.T
	factory Factory
	// stop stops Driver, once.
	stop func(context.Context) error
}

// NewProxy reserves an address and a folder for drivers from factory.
func NewProxy(t *testing.T, factory Factory) *Proxy {
	return &Proxy{Addr: testenv.FreeAddr(t), Dir: t.TempDir(), t: t, factory: factory}
}

// Start starts a new driver, which must accept every service. It stops when the test ends.
func (p *Proxy) Start(services ...driver.Service) {
	p.t.Helper()
	if refused := p.TryStart(services...); len(refused) > 0 {
		p.t.Fatalf("Start refused %v", refused)
	}
}

// TryStart is Start for services that may be refused.
func (p *Proxy) TryStart(services ...driver.Service) map[string]error {
	p.t.Helper()
	started := p.factory(p.t, p.Addr, p.Dir)
	if p.TLSAddr != "" {
		p.giveCertificates(started)
	}
	// A driver must outlive the context that it was started with.
	ctx, cancel := context.WithTimeout(p.t.Context(), testenv.Patience)
	defer cancel()
	refused, err := started.Start(ctx, services)
	if err != nil {
		p.t.Fatalf("Start: %v", err)
	}

	var once sync.Once
	stop := func(ctx context.Context) (err error) {
		once.Do(func() { err = started.Stop(ctx) })
		return err
	}
	p.Driver, p.stop = started, stop
	p.t.Cleanup(func() {
		// A test may leave calls open. They are cut, which is no failure.
		ctx, cancel := context.WithTimeout(context.Background(), 200*time.Millisecond)
		defer cancel()
		_ = stop(ctx)
	})
	return refused
}

// Stop stops the driver, waiting for its open calls.
func (p *Proxy) Stop() {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.t.Context(), testenv.Patience)
	defer cancel()
	if err := p.stop(ctx); err != nil {
		p.t.Fatalf("Stop: %v", err)
	}
}

// Apply applies a change that must succeed.
func (p *Proxy) Apply(change driver.Change) driver.Warnings {
	p.t.Helper()
	warnings, err := p.try(change)
	if err != nil {
		p.t.Fatalf("Apply: %v", err)
	}
	return warnings
}

// Put applies a change that puts these services.
func (p *Proxy) Put(services ...driver.Service) driver.Warnings {
	p.t.Helper()
	return p.Apply(driver.Change{Put: services})
}

// Refused applies a change that must be refused.
func (p *Proxy) Refused(change driver.Change) *driver.Error {
	p.t.Helper()
	_, err := p.try(change)
	refusal, ok := errors.AsType[*driver.Error](err)
	if !ok {
		p.t.Fatalf("Apply returned %v, want a *driver.Error", err)
	}
	return refusal
}

func (p *Proxy) try(change driver.Change) (driver.Warnings, error) {
	ctx, cancel := context.WithTimeout(p.t.Context(), testenv.Patience)
	defer cancel()
	return p.Driver.Apply(ctx, change)
}

// URL returns the URL of an escaped path on the proxy.
func (p *Proxy) URL(path string) string { return "http://" + p.Addr + path }

// Expect checks that exactly these answer a path now: backends by name, or a status like "404".
func (p *Proxy) Expect(path string, want ...string) {
	p.t.Helper()
	backend.Expect(p.t, p.URL(path), want...)
}

// Call makes one call, which must get an answer.
func (p *Proxy) Call(path string, options ...backend.Option) backend.Answer {
	p.t.Helper()
	answer, err := backend.Call(p.URL(path), options...)
	if err != nil {
		p.t.Fatalf("calling %s: %v", path, err)
	}
	return answer
}

// Drained watches a backend's address until the test ends.
func (p *Proxy) Drained(b *backend.Backend) <-chan struct{} {
	return p.Driver.Drained(p.t.Context(), b.Addr)
}

// Await waits for a channel to close.
func (p *Proxy) Await(done <-chan struct{}, what string) {
	p.t.Helper()
	select {
	case <-done:
	case <-time.After(testenv.Patience):
		p.t.Fatalf("still waiting for %s after %v", what, testenv.Patience)
	}
}

// ExpectPending checks that a channel stays open for long enough that a driver which polls could close it by
// mistake. A slow machine cannot fail this check.
func (p *Proxy) ExpectPending(done <-chan struct{}, what string) {
	p.t.Helper()
	select {
	case <-done:
		p.t.Fatalf("%s came too early", what)
	case <-time.After(250 * time.Millisecond):
	}
}

// Service returns a service that sends one path, on any host, to these backends.
func Service(id, path string, backends ...*backend.Backend) driver.Service {
	service := driver.Service{
		Definition: lbr.Service{ID: id, BasePath: path, Groups: []string{"default"}},
		Routes:     []driver.Route{{Path: path}},
	}
	for _, b := range backends {
		service.Upstreams = append(service.Upstreams, Upstream(b.Addr))
	}
	return service
}

// Upstream returns an upstream in the default group.
func Upstream(address string) lbr.Upstream {
	return lbr.Upstream{Address: address, Group: lbr.DefaultUpstreamGroup}
}

// withRoutes gives a service these domains and additional paths, and the routes that follow from them.
func withRoutes(service driver.Service, domains, additionalPaths []string) driver.Service {
	service.Definition.Domains, service.Definition.AdditionalPaths = domains, additionalPaths
	if len(domains) == 0 {
		domains = []string{""}
	}
	service.Routes = nil
	for _, host := range domains {
		for _, path := range append([]string{service.Definition.BasePath}, additionalPaths...) {
			service.Routes = append(service.Routes, driver.Route{Host: host, Path: path})
		}
	}
	return service
}

func withDomains(service driver.Service, domains ...string) driver.Service {
	return withRoutes(service, domains, service.Definition.AdditionalPaths)
}

func withPaths(service driver.Service, additionalPaths ...string) driver.Service {
	return withRoutes(service, service.Definition.Domains, additionalPaths)
}

func withTemplate(service driver.Service, name string) driver.Service {
	service.Definition.TemplateName = name
	return service
}

func withReadTimeout(service driver.Service, timeout string) driver.Service {
	service.Definition.Options = lbr.Options{"nginxProxyReadTimeout": timeout}
	return service
}
