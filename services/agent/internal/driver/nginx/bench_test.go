package nginx

import (
	"context"
	"fmt"
	"log/slog"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// BenchmarkApply times one change of upstreams, up to its confirmation.
func BenchmarkApply(b *testing.B) {
	for _, w := range []way{withLua, byReloads} {
		for _, size := range []struct{ services, domains int }{{10, 0}, {1000, 0}, {1000, 100}} {
			b.Run(fmt.Sprintf("%s/services=%d/domains=%d", w.name, size.services, size.domains), func(b *testing.B) {
				benchmarkApply(b, w, size.services, size.domains)
			})
		}
	}
}

func benchmarkApply(b *testing.B, w way, count, domains int) {
	backends := []*backend.Backend{backend.Start(b, "a"), backend.Start(b, "b")}
	services := make([]driver.Service, count)
	for i := range services {
		services[i] = service(fmt.Sprint("app-", i), fmt.Sprint("/app-", i), backends...)
		if i >= count-domains {
			services[i] = withDomain(services[i], fmt.Sprintf("host-%d.test", i))
		}
	}
	d, err := newDriver(filedriver.Config{Binary: testenv.Program(b, "nginx"), Addr: testenv.FreeAddr(b), Dir: b.TempDir()}, slog.New(slog.DiscardHandler), w.findLua)
	if err != nil {
		b.Fatal(err)
	}
	if refused, err := d.Start(b.Context(), services); err != nil || len(refused) > 0 {
		b.Fatal(refused, err)
	}
	b.Cleanup(func() { _ = d.Stop(context.Background()) })
	for i := 0; b.Loop(); i++ {
		if _, err := d.Apply(b.Context(), driver.Change{Put: all(service("app-0", "/app-0", backends[i%2]))}); err != nil {
			b.Fatal(err)
		}
	}
}
