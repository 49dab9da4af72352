package nginx

import (
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

func TestBrokenSnippetNamesItsService(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		a := backend.Start(t, "a")
		r.Start(service("kept", "/kept", a))
		put := func(option, snippet string) []driver.Service {
			return all(service("bad.0", "/before", a), withSnippet(service("bad", "/bad", a), option, snippet), service("also-bad", "/after", a))
		}
		for _, option := range []string{serverSnippetOption, locationSnippetOption, upstreamSnippetOption} {
			r.expectRefusal(put(option, "no_such_thing on;"), driver.StepCheck, "bad", "InvalidConfigException", `unknown directive "no_such_thing"`)
			r.expectRefusal(put(option, "}"), driver.StepCheck, "bad", "[emerg]")
		}
		r.expectReloads(0)

		// With no check, the reload finds the fault.
		refusal := r.Refused(driver.Change{Put: put(locationSnippetOption, "no_such_thing on;"), SkipCheck: true})
		if refusal.Step != driver.StepReload || refusal.ServiceID != "bad" {
			t.Errorf("the %s step blames %q: %v", refusal.Step, refusal.ServiceID, refusal)
		}

		r.Put(service("later", "/later", a))
		for path, want := range map[string]string{"/kept": "a", "/later": "a", "/before": "404", "/bad": "404"} {
			r.Expect(path, want)
		}
	})
}

// A port in use passes the check, and nginx takes the signal to reload without complaint.
func TestReloadThatDoesNotTakeEffectIsAnError(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		a, b := backend.Start(t, "a"), backend.Start(t, "b")
		r.Start(service("app", "/app", a))
		r.expectRefusal(all(withSnippet(service("app", "/app", b), serverSnippetOption, "listen "+takenAddr(t)+";")),
			driver.StepReload, "", "LbAdapterExecuteException", "bind()")
		r.Expect("/app", "a")
		r.expectReloads(0)

		r.Put(service("later", "/later", b))
		r.Expect("/app", "a")
	})
}

func TestAChangeOfUpstreamsAloneIsCheckedByTheReload(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	included := filepath.Join(t.TempDir(), "included.conf")
	if err := os.WriteFile(included, nil, 0o644); err != nil {
		t.Fatal(err)
	}
	on := func(node *backend.Backend) driver.Service {
		return withSnippet(service("app", "/app", node), locationSnippetOption, "include "+included+";")
	}
	r.Start(on(a))
	if err := os.Remove(included); err != nil {
		t.Fatal(err)
	}
	r.expectRefusal(all(on(b)), driver.StepReload, "app", "included.conf")
	r.Expect("/app", "a")
}

func TestStartLeavesOutWhatNginxRefuses(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	a := backend.Start(t, "a")
	refused := r.TryStart(
		withSnippet(service("broken", "/broken", a), locationSnippetOption, "no_such_thing on;"),
		service("good", "/good", a),
		withSnippet(service("unloadable", "/unloadable", a), serverSnippetOption, "listen "+takenAddr(t)+";"),
	)
	if ids := slices.Sorted(maps.Keys(refused)); !slices.Equal(ids, []string{"broken", "unloadable"}) {
		t.Errorf("Start refused %v", refused)
	}
	r.Put(service("later", "/later", a))
	for path, want := range map[string]string{"/good": "a", "/later": "a", "/broken": "404", "/unloadable": "404"} {
		r.Expect(path, want)
	}
}

func TestChangeThatAltersNothingCausesNoReload(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{RepairInterval: testRepairInterval})
		a, b := backend.Start(t, "a"), backend.Start(t, "b")
		r.Start(service("app", "/app", a, b))
		workers, _ := childrenThat(isActive, r.master())

		reordered := service("app", "/app", b, a)
		reordered.Definition.Owners, reordered.Upstreams[0].RequestID = []string{"someone"}, "another"
		r.Put(service("app", "/app", a, b))
		r.Put(reordered)
		r.Apply(driver.Change{Remove: []string{"unknown"}})
		r.expectReloads(0)
		if now, _ := childrenThat(isActive, r.master()); len(now) == 0 || !slices.Equal(now, workers) {
			t.Errorf("the workers were %v, and are %v", workers, now)
		}

		r.Apply(driver.Change{ForceReload: true})
		r.expectReloads(1)
	})
}

func TestRemovalWithNoReloadDrainsOnlyOnceLoaded(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{RepairInterval: testRepairInterval})
		a, b := backend.Start(t, "a"), backend.Start(t, "b")
		r.Start(service("app", "/app", a))
		warnings := r.Apply(driver.Change{Put: all(service("app", "/app", b)), SkipReload: true})
		if !slices.Equal(warnings["app"], []driver.Warning{driver.NotReloaded}) {
			t.Errorf("the warnings are %v", warnings)
		}
		drained := r.Drained(a)
		r.ExpectPending(drained, "the drain of a node that nginx still serves")
		r.Expect("/app", "a")

		r.Put(service("app", "/app", b))
		r.Expect("/app", "b")
		r.Await(drained, "the drain")
	})
}

func TestNameThatDoesNotResolveBlocksNoOtherService(t *testing.T) {
	dns := &nameServer{}
	r := withLua.newRig(t, filedriver.Config{Settings: template.Settings{Resolver: dns}})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	dns.names.Store("fading.invalid", true)
	fading, unknown := withHost(service("fading", "/fading"), "fading.invalid", a), withHost(service("unknown", "/unknown"), "unknown.invalid", a)
	override := withOptions(service("override", "/override", b), lbr.Options{overrideOption: fading.Upstreams[0].Address})
	if refused := r.TryStart(fading, unknown, override); len(refused) != 1 || refused["unknown"] == nil {
		t.Errorf("Start refused %v", refused)
	}
	r.expectRefusal(all(service("other", "/other", b), unknown), driver.StepRender, "unknown", "unknown.invalid", "does not resolve")

	dns.names.Clear()
	r.Put(service("other", "/other", b))
	r.Expect("/other", "b")
	r.Expect("/override", "a")
	// The service itself can still change, and in the end lose that node.
	r.Put(withHost(service("fading", "/fading", b), "fading.invalid", a))
	r.Expect("/fading", "a", "b")

	r.Put(service("fading", "/fading", b))
	r.Await(r.Driver.Drained(t.Context(), fading.Upstreams[0].Address), "the drain")
}

// No name server is asked for a name with so long a label: the C library refuses it.
var unresolvable = strings.Repeat("x", 64) + ".invalid"

func TestNameInASnippetThatStopsResolvingBlocksNothing(t *testing.T) {
	dns := &nameServer{}
	r := byReloads.newRig(t, filedriver.Config{Settings: template.Settings{Resolver: dns}, RepairInterval: testRepairInterval})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	_, port, _ := net.SplitHostPort(a.Addr)
	fading := withOptions(service("fading", "/fading"), lbr.Options{
		serverSnippetOption:   []string{"location /side { proxy_pass http://" + unresolvable + ":" + port + "; }"},
		upstreamSnippetOption: []string{"server " + unresolvable + ":" + port + ";"},
	})
	r.Start()
	r.expectRefusal(all(fading), driver.StepCheck, "fading", "host not found")

	// fade leaves the files as they would be had nginx accepted the name earlier.
	fade := func(then func()) {
		r.locked(func(d *Driver) {
			dns.names.Store(unresolvable, true)
			defer dns.names.Clear()
			s, err := d.Renderer(t.Context(), all(fading))(t.Context(), d.Draft(fading))
			if err == nil {
				err = d.Update(t.Context(), renderedServices{"fading": s}, driver.Change{SkipCheck: true, SkipReload: true})
			}
			if err != nil {
				t.Fatal(err)
			}
			then()
		})
	}
	fade(func() {})
	r.Put(service("other", "/other", b))
	r.Expect("/other", "b")
	r.Expect("/side", "a")

	fading.Upstreams = []lbr.Upstream{{Address: b.Addr}}
	if warnings := r.Put(fading)["fading"]; len(warnings) != 1 || !strings.Contains(warnings[0].Text, "its last address, 127.0.0.1,") {
		t.Errorf("the warnings are %v", warnings)
	}
	r.Expect("/fading", "a", "b")

	reloads := r.timesLogged(reloadLine)
	fade(func() { writeFile(t, filepath.Join(r.Dir, "live", "services.conf"), "edited") })
	r.awaitLogged(reloadLine, reloads+1)
	fade(func() { signal(t, r.master(), syscall.SIGKILL) })
	r.awaitLogged("started nginx", 2)
	r.Expect("/side", "a")
}

func TestServicesWithNoDomainServeEveryDomain(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		a, b, c := backend.Start(t, "a"), backend.Start(t, "b"), backend.Start(t, "c")
		r.Start(
			withDomain(service("own", "/own", a), "shop.test"),
			withSnippet(withDomain(service("hider", "/hider", a), "side.test"), serverSnippetOption, "location /app { return 418; }"),
			service("short", "/app.v", b), service("long", "/app.v2/", c), service("empty", "/app.v3"), service("covered", "/own/x", c),
			withSnippet(service("special", "/special", b), locationSnippetOption, "rewrite ^/special/old /app.v2/new last;"),
			service("beneath", "/special/x", c),
		)
		for _, host := range []string{"shop.test", "side.test"} {
			for path, want := range map[string]string{
				"/app.v1?q=%2F": "b", "/app.v2": "b", "/app.v2/%41": "c", "/x/../app.v2/": "c", "/app.v3": "503",
				"/special": "b", "/special/x": "c", "/APP.v": "404", "/x/app.v": "404",
			} {
				got := r.Call(path, backend.Host(host))
				if got.From() != want || got.Status == http.StatusOK && (got.Received.URI != path || got.Received.Host != host) {
					t.Errorf("%s%s reached %s as %s%s, want %s", host, path, got.From(), got.Received.Host, got.Received.URI, want)
				}
			}
		}
		for path, want := range map[string]string{"/own/x": "a /own/x", "/appxv": "404 ", "/special/old": "c /app.v2/new"} {
			if got := r.Call(path, backend.Host("shop.test")); got.From()+" "+got.Received.URI != want {
				t.Errorf("%s reached %s as %q, want %q", path, got.From(), got.Received.URI, want)
			}
		}
		// Once for all other hosts, and once for the host whose snippet has locations of its own.
		if index := readFile(t, filepath.Join(r.Dir, "live", "services.conf")); strings.Count(index, "server/baragon_short.") != 2 {
			t.Errorf("an ordinary service is not included twice:\n%s", index)
		}
	})
}

// The end-to-end tests make such a burst with a thousand services.
func TestManyServicesShareAReload(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	backends := []*backend.Backend{backend.Start(t, "even"), backend.Start(t, "odd")}
	r.Start()
	services := make([]driver.Service, 200)
	for i := range services {
		services[i] = service(fmt.Sprint("app-", i), fmt.Sprintf("/app-%d/", i), backends[i%2])
		if i >= 20 {
			services[i] = withDomain(services[i], fmt.Sprintf("host-%d.test", i%50))
		}
	}
	broken := withSnippet(service("app-61.0", "/broken", backends[0]), locationSnippetOption, "no_such_thing on;")
	r.expectRefusal(slices.Insert(slices.Clone(services), 100, broken), driver.StepCheck, "app-61.0")

	r.Put(services...)
	for i, s := range services {
		host := fmt.Sprintf("host-%d.test", i%50)
		if got := r.Call(s.Definition.BasePath, backend.Host(host)).From(); got != backends[i%2].Name {
			t.Fatalf("%s is answered by %s", s.Definition.ID, got)
		}
	}
	r.Put(services...)
	r.expectReloads(1)
}

func TestUpstreamsThatOverflowTheirZoneFailTheCheck(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	app := withSnippet(service("app", "/app", backend.Start(t, "a")), upstreamSnippetOption, "zone app 32k;")
	r.Start(app)
	for i := range 200 {
		app.Upstreams = append(app.Upstreams, drivertest.Upstream(fmt.Sprintf("127.0.0.1:%d", i+1)))
	}
	if refusal := r.Refused(driver.Change{Put: all(app)}); refusal.Step != driver.StepCheck {
		t.Errorf("got %v", refusal)
	}
}
