package builtin_test

import (
	"errors"
	"log/slog"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"go.uber.org/goleak"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/builtin"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/conformancetest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newDriver(_ *testing.T, addr, _ string) driver.Driver {
	return builtin.New(builtin.Config{Addr: addr}, slog.New(slog.DiscardHandler))
}

func TestSuite(t *testing.T) { drivertest.Run(t, newDriver) }

func TestStaticWeights(t *testing.T) { drivertest.RunStaticWeights(t, newDriver) }

func withSettings(s drivertest.Settings) drivertest.Factory {
	return func(_ *testing.T, addr, _ string) driver.Driver {
		cfg := builtin.Config{Addr: addr, TLSAddr: s.TLSAddr, AccessLog: s.AccessLog, TrustedProxies: s.TrustedProxies, Resolver: s.Resolver}
		return builtin.New(cfg, slog.New(slog.DiscardHandler))
	}
}

func TestTraffic(t *testing.T) { drivertest.RunTraffic(t, withSettings) }

func TestConformance(t *testing.T) {
	t.Parallel()
	conformancetest.Run(t, "builtin", withSettings, "HalfClosedClient")
}

func start(t *testing.T, services ...driver.Service) *drivertest.Proxy {
	t.Helper()
	p := drivertest.NewProxy(t, newDriver)
	p.Start(services...)
	return p
}

func TestStartNamesAnAddressInUse(t *testing.T) {
	taken := backend.Start(t, "squatter").Addr
	_, err := newDriver(t, taken, "").Start(t.Context(), nil)
	if !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), taken) {
		t.Errorf("got %v, want an error that names %s as in use", err, taken)
	}
}

func TestWarnsOfWhatHasNoEffect(t *testing.T) {
	p := start(t)
	service := drivertest.Service("app", "/app")
	service.Definition.Options = lbr.Options{"nginxExtraConfigs": []string{"gzip on;"}, "nginxProxyReadTimeout": 5, "team": "shop"}
	ignored := driver.Warning{Code: driver.WarnIgnored, Text: `option "nginxExtraConfigs" has no effect on the builtin driver`}
	for range 2 {
		if diff := cmp.Diff(driver.Warnings{"app": {ignored}}, p.Put(service)); diff != "" {
			t.Errorf("warnings (-want +got):\n%s", diff)
		}
	}

	live := driver.Warning{Code: driver.WarnIgnored, Text: "noReload has no effect on the builtin driver, so the change is live"}
	got := p.Apply(driver.Change{Put: []driver.Service{service}, Remove: []string{"gone"}, SkipReload: true})
	if diff := cmp.Diff(driver.Warnings{"app": {ignored, live}, "gone": {live}}, got); diff != "" {
		t.Errorf("warnings with SkipReload (-want +got):\n%s", diff)
	}
}

func TestRefusesARouteThatHasAnOwner(t *testing.T) {
	p := start(t, drivertest.Service("owner", "/app", backend.Start(t, "a")))
	refusal := p.Refused(driver.Change{Put: []driver.Service{drivertest.Service("thief", "/app")}})
	if refusal.ServiceID != "thief" || !strings.Contains(refusal.Error(), `"owner"`) {
		t.Errorf("the refusal blames %q with %q, want it to blame thief and name the owner", refusal.ServiceID, refusal)
	}
	p.Expect("/app", "a")
}

func TestDrainOfAnAddressThatStillServesAnotherService(t *testing.T) {
	shared := backend.Start(t, "shared")
	p := start(t, drivertest.Service("left", "/left", shared), drivertest.Service("stays", "/stays", shared))
	backend.DialSocket(t, p.URL("/stays"))
	call := shared.Hold(t, p.URL("/left"))

	p.Put(drivertest.Service("left", "/left"))
	drained := p.Drained(shared)
	p.ExpectPending(drained, "the drain")
	if err := call.Finish(); err != nil {
		t.Fatal(err)
	}
	p.Await(drained, "the drain")
	p.Expect("/stays", "shared")
}
