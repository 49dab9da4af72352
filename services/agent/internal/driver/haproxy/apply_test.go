package haproxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// unused returns a loopback address that no test calls.
func unused(n int) string { return fmt.Sprintf("127.1.%d.%d:9", n/250%250, 1+n%250) }

func TestUpstreamChangesCostNoReload(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{RepairInterval: 500 * time.Millisecond}), backend.Start(t, "a")
	app := drivertest.Service("app", "/app")
	r.Start(app)
	for i := range 500 {
		app.Upstreams = append(slices.Clip(app.Upstreams), drivertest.Upstream(unused(i)))
		r.Put(app)
	}
	r.awaitServers("ballast_app", 500)

	r.Put(withUpstreams(app, a.Addr))
	r.Put(withUpstreams(app, a.Addr))
	r.Expect("/app", "a")
	r.awaitServers("ballast_app", 1)
	r.expectReloads(0)

	r.Put(drivertest.Service("other", "/other", a), drivertest.Service("third", "/third", a))
	r.Expect("/app", "a")
	r.expectReloads(1)
}

func TestManyUpstreamsAtOnce(t *testing.T) {
	t.Parallel()
	r, app := newRig(t, filedriver.Config{}), drivertest.Service("app", "/app")
	r.Start(app)
	for i := range 600 {
		app.Upstreams = append(app.Upstreams, drivertest.Upstream(unused(i)))
	}
	r.Put(app)
	r.awaitServers("ballast_app", 600)
	r.Put(drivertest.Service("app", "/app", backend.Start(t, "a")))
	r.Expect("/app", "a")
	r.expectReloads(0)

	for i := len(app.Upstreams); i < maxRuntimeServers+2; i++ {
		app.Upstreams = append(app.Upstreams, drivertest.Upstream(unused(i)))
	}
	r.Put(app)
	r.expectReloads(1)
	r.Put(withUpstreams(app, unused(0)))
	r.awaitServers("ballast_app", 1)
	r.expectReloads(2)
}

func TestNodesOwnStatusPassesThrough(t *testing.T) {
	t.Parallel()
	busy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }))
	defer busy.Close()
	r := newRig(t, filedriver.Config{})
	r.Start(withUpstreams(drivertest.Service("app", "/app"), busy.Listener.Addr().String()))
	r.Expect("/app", "503")
}

func TestRefusedRuntimeCommandFallsBackToAReload(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{}), backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(drivertest.Service("app", "/app", a))
	r.send(fmt.Sprintf("add server ballast_app/%s %s", b.Addr, unused(0)))
	r.Put(drivertest.Service("app", "/app", b))
	r.Expect("/app", "b")
	r.expectReloads(1)
}

func TestPartialChangeIsUndone(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{}), backend.Start(t, "a"), backend.Start(t, "b")
	var before, after []driver.Service
	for i := range 8 {
		id := fmt.Sprint("app", i)
		before, after = append(before, drivertest.Service(id, "/"+id, a)), append(after, drivertest.Service(id, "/"+id, b))
	}
	r.Start(before...)
	// One backend refuses its new server, and a stray file fails the reload that follows.
	r.send(fmt.Sprintf("add server ballast_app7/%s %s", b.Addr, unused(0)))
	writeFile(t, r.liveFile("stray.cfg"), "nonsense\n")

	expectRefusal(t, r.Refused(driver.Change{Put: after}), driver.StepReload, "", "stray.cfg")
	for _, service := range before {
		r.Expect(service.Definition.BasePath, "a")
	}
	if err := os.Remove(r.liveFile("stray.cfg")); err != nil {
		t.Fatal(err)
	}
	r.Apply(driver.Change{ForceReload: true})
	for _, service := range before {
		r.Expect(service.Definition.BasePath, "a")
	}
}

func TestNoReload(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{}), backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(drivertest.Service("app", "/app", a))
	if warnings := r.Apply(driver.Change{Put: []driver.Service{drivertest.Service("app", "/app", b)}, SkipReload: true}); len(warnings) > 0 {
		t.Errorf("a change that needs no reload gave the warnings %v", warnings)
	}
	r.Expect("/app", "b")

	if warnings := r.Apply(driver.Change{Remove: []string{"app"}, SkipReload: true}); len(warnings["app"]) != 1 {
		t.Errorf("a change that is not live gave the warnings %v", warnings)
	}
	drained := r.Drained(b)
	r.Expect("/app", "b")
	r.ExpectPending(drained, "the drain of a node that still takes calls")
	r.expectReloads(0)

	r.Apply(driver.Change{ForceReload: true})
	r.Await(drained, "the drain")
	r.Expect("/app", "404")
}

func TestNginxOptionsGetAWarning(t *testing.T) {
	t.Parallel()
	r, app := newRig(t, filedriver.Config{}), drivertest.Service("app", "/app", backend.Start(t, "a"))
	app.Definition.Options = lbr.Options{"nginxExtraConfigs": []string{"return 418;"}, "nginxProxyReadTimeout": "5", "team": "shop"}
	r.Start()
	want := []driver.Warning{{Code: driver.WarnIgnored, Text: `option "nginxExtraConfigs" has no effect on the haproxy driver`}}
	if got := r.Put(app)["app"]; !slices.Equal(got, want) {
		t.Errorf("got the warnings %v, want %v", got, want)
	}
	r.Expect("/app", "a")
}

func TestTextStaysText(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{}), backend.Start(t, "a")
	r.Start(drivertest.Service("id\nbackend stray\\", "/app", a))
	r.Expect("/app", "a")
	for cause, route := range map[string]driver.Route{
		"no space":          {Path: "/a ballast_other"},
		"control character": {Path: "/a\n/b"},
		"not a host name":   {Host: "#a b", Path: "/"},
	} {
		bad := drivertest.Service("bad", "/bad", a)
		bad.Routes = []driver.Route{route}
		expectRefusal(t, r.Refused(driver.Change{Put: []driver.Service{bad}}), driver.StepRender, "bad", cause)
	}
	bad := withUpstreams(drivertest.Service("bad", "/bad"), a.Addr+"; disable frontend ballast")
	expectRefusal(t, r.Refused(driver.Change{Put: []driver.Service{bad}}), driver.StepRender, "bad", "upstream")
}

func TestPathsAndHostsThatCannotBeRouted(t *testing.T) {
	t.Parallel()
	r := newRig(t, filedriver.Config{})
	r.Start(drivertest.Service("root", "/", backend.Start(t, "root")), drivertest.Service("app", "/app/", backend.Start(t, "app")))
	dotDots := func(levels int) string { return strings.Repeat("/x", levels) + strings.Repeat("/..", levels) + "/app/" }
	for path, want := range map[string]string{
		"/app/x/..":             "app",
		"/app/.":                "app",
		"/app/..":               "root",
		"/app/..x/.y/...":       "app",
		"/.../../app/":          "app",
		"/.x/..y/../../app":     "root",
		dotDots(maxDotDots):     "app",
		dotDots(maxDotDots + 1): "400",
		"/..":                   "400",
		"/x/../../app/":         "400",
		"/app/%00":              "400",
	} {
		if got := r.Call(path).From(); got != want {
			t.Errorf("%s is answered by %s, want %s", path, got, want)
		}
	}
}

// zone is a name server whose records a test changes.
type zone struct{ records sync.Map }

func (z *zone) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	if ip, ok := z.records.Load(host); ok {
		return []netip.Addr{ip.(netip.Addr)}, nil
	}
	return nil, errors.New("no such host")
}

// add names a backend, and returns its address by that name.
func (z *zone) add(b *backend.Backend) string {
	endpoint := netip.MustParseAddrPort(b.Addr)
	z.records.Store(b.Name+".test", endpoint.Addr())
	return fmt.Sprintf("%s.test:%d", b.Name, endpoint.Port())
}

func TestNameThatDoesNotResolveBlocksNoOtherService(t *testing.T) {
	t.Parallel()
	var dns zone
	r, a, b := newRig(t, filedriver.Config{Settings: template.Settings{Resolver: &dns}}), backend.Start(t, "a"), backend.Start(t, "b")
	named, nameless := withUpstreams(drivertest.Service("named", "/named"), dns.add(a)), withUpstreams(drivertest.Service("nameless", "/nameless"), "absent.test:80")
	if refused := r.TryStart(named, nameless); len(refused) != 1 || refused["nameless"] == nil {
		t.Fatalf("Start refused %v, want only nameless", refused)
	}
	expectRefusal(t, r.Refused(driver.Change{Put: []driver.Service{nameless}}), driver.StepRender, "nameless", "absent.test:80 does not resolve")

	dns.records.Clear()
	r.Put(drivertest.Service("other", "/other", b))
	r.Expect("/named", "a")
	r.Put(withUpstreams(named, named.Upstreams[0].Address, b.Addr))
	r.Expect("/named", "a", "b")
}

var fleetSizes = []int{10, 1000, 10_000}

func BenchmarkUpstreamChange(b *testing.B) {
	benchmarkChanges(b, fleetSizes, func(i int) driver.Service {
		return withUpstreams(drivertest.Service("app0", "/app0/"), unused(0), unused(1), unused(2+i%2))
	})
}

// BenchmarkFullService replaces all the upstreams of a service that has as many as it may.
func BenchmarkFullService(b *testing.B) {
	const upstreams = 10_000
	benchmarkChanges(b, []int{1}, func(i int) driver.Service {
		addresses := make([]string, upstreams)
		for n := range addresses {
			addresses[n] = unused(i%2*upstreams + n)
		}
		return withUpstreams(drivertest.Service("app0", "/app0/"), addresses...)
	})
}

func BenchmarkRouteChange(b *testing.B) {
	benchmarkChanges(b, fleetSizes, func(i int) driver.Service {
		return withUpstreams(drivertest.Service("app0", fmt.Sprint("/moved", i)), unused(0), unused(1), unused(2))
	})
}

// benchmarkChanges applies one version of a service after another, among services of three upstreams each.
func benchmarkChanges(b *testing.B, counts []int, version func(i int) driver.Service) {
	for _, count := range counts {
		b.Run(fmt.Sprint(count, " services"), func(b *testing.B) {
			services := make([]driver.Service, count)
			for i := range services {
				services[i] = withUpstreams(drivertest.Service(fmt.Sprint("app", i), fmt.Sprintf("/app%d/", i)), unused(0), unused(1), unused(2))
			}
			d := newDriver(b, filedriver.Config{}, testenv.FreeAddr(b), b.TempDir(), io.Discard)
			if refused, err := d.Start(b.Context(), services); err != nil || len(refused) > 0 {
				b.Fatal(refused, err)
			}
			defer func() { _ = d.Stop(b.Context()) }()
			for i := 1; b.Loop(); i++ {
				if _, err := d.Apply(b.Context(), driver.Change{Put: []driver.Service{version(i)}}); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
