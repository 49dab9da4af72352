package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func awaitRefusal(t *testing.T, addr string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			return nil //nolint:nilerr // The refusal is what is awaited.
		}
		return errors.Join(fmt.Errorf("%s still takes connections", addr), conn.Close())
	})
}

func TestServeTakesRequestsWhileItsAgentDrains(t *testing.T) {
	t.Parallel()
	serve, old, next := start(t, "serve"), backend.Start(t, "old"), backend.Start(t, "next")
	web := api.Service("web")
	serve.Succeeds(api.Add("add", web, old.Addr))
	held := old.Hold(t, serve.url("/web"))
	serve.signal(syscall.SIGTERM)
	awaitRefusal(t, serve.proxy)

	swap := api.Add("swap", web, next.Addr)
	swap.RemoveUpstreams = api.Upstreams(old.Addr)
	api.Check(t, serve.Post(swap), lbr.Waiting)
	if err := held.Finish(); err != nil {
		t.Error(err)
	}
	serve.wait()
	serve.start()
	api.Check(t, serve.Await("swap"), lbr.Success)
	serve.expect("/web", "next")
}

func TestAStoppingIngestClosesItsPortAndKeepsIts504s(t *testing.T) {
	t.Parallel()
	broker := prepare(t, "nats")
	ingest := prepare(t, "ingest", "BALLAST_NATS_URL=nats://"+broker.nats)
	ingest.launch()
	ingest.awaitLog("serving HTTP")
	ingest.Expect(http.StatusGatewayTimeout, "goes on trying", http.MethodPost, "/request", api.JSON(api.Add("add", api.Service("web"), "127.0.0.1:1")))
	ingest.signal(syscall.SIGTERM)
	awaitRefusal(t, ingest.URL[len("http://"):])

	broker.start()
	ingest.wait()
	ingest.start()
	api.Check(t, ingest.Get("add"), lbr.Waiting)
}

func TestAStoppingAgentIsUnreadyAndStillServesForTheShutdownDelay(t *testing.T) {
	t.Parallel()
	const delay = 5 * time.Second
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			serve := start(t, "serve", append(useDriver(t, driver), "BALLAST_SHUTDOWN_DELAY="+delay.String())...)
			old, next, web := backend.Start(t, "old"), backend.Start(t, "next"), api.Service("web")
			serve.Succeeds(api.Add("add", web, old.Addr))
			signaled := time.Now()
			serve.signal(syscall.SIGTERM)
			serve.awaitLog("until the shutdown delay has passed")
			serve.Expect(http.StatusServiceUnavailable, "the agent is stopping", http.MethodGet, "/readyz", nil)

			swap := api.Add("swap", web, next.Addr)
			swap.RemoveUpstreams = api.Upstreams(old.Addr)
			serve.Succeeds(swap)
			serve.expect("/web", "next")

			awaitRefusal(t, serve.proxy)
			if served := time.Since(signaled); served < delay {
				t.Errorf("the port closed after %v, want at least %v", served, delay)
			}
			if code := serve.wait(); code != 0 {
				t.Errorf("the exit code is %d", code)
			}
		})
	}
}
