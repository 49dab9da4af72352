package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// withOptions returns the service with a change to its options.ballast.
func withOptions(service lbr.Service, change func(*lbr.BallastOptions)) lbr.Service {
	options, _ := service.Options.Ballast()
	change(&options)
	service.Options = service.Options.WithBallast(options)
	return service
}

func withHealthCheck(service lbr.Service, check lbr.HealthCheck) lbr.Service {
	return withOptions(service, func(o *lbr.BallastOptions) { o.HealthCheck = &check })
}

func TestAHealthCheckKeepsCallsFromDeadAndLateUpstreams(t *testing.T) {
	onEachDriver(t, func(t *testing.T, _ string, serve *process) {
		web := withHealthCheck(api.Service("web"), lbr.HealthCheck{Path: "/up"})
		old, dead, late := backend.Start(t, "old"), testenv.FreeAddr(t), testenv.FreeAddr(t)
		serve.Succeeds(api.Add("first", web, old.Addr))
		load := backend.StartLoad(t, serve.url("/web"), 4)
		load.AwaitAnswer(t, "old")

		impatient := withHealthCheck(web, lbr.HealthCheck{Path: "/up", Deadline: lbr.Duration(2 * time.Second)})
		serve.Ends(swapOf("dead", impatient, old.Addr, dead), lbr.Failed, "Health check failed: ["+dead+"] did not pass GET /up within 2s", "connection refused")
		serve.expect("/web", "old")

		serve.Post(swapOf("late", web, old.Addr, late))
		if wait := serve.waitsFor("late", "connection refused"); !slices.Equal(wait.Upstreams, []string{late}) || wait.Decided {
			t.Errorf("got %+v", wait)
		}
		backend.StartAt(t, "late", late)
		if response := serve.Await("late"); response.State != lbr.Success || len(response.Warnings) > 0 {
			t.Errorf("got %+v", response)
		}
		old.Kill()
		load.AwaitAnswer(t, "late")
		if err := load.Stop(); err != nil {
			t.Error(err)
		}
	})
}

func TestEveryAgentChecksAnUpstreamAndOnlyUntilItIsInService(t *testing.T) {
	t.Parallel()
	var checks atomic.Int64
	node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if checks.Add(1); r.Host != "shop.example.com" || r.RequestURI != "/up?deep=1" {
			http.Error(w, fmt.Sprint(r.Host, r.RequestURI), http.StatusNotFound)
		}
	}))
	t.Cleanup(node.Close)
	plane := startControlPlane(t)
	plane.agent("one", "BALLAST_DOMAINS=shop.example.com")
	plane.agent("two", "BALLAST_DOMAINS=shop.example.com")

	plain := api.Service("shop")
	plain.Domains = []string{"shop.example.com"}
	address, checked := node.Listener.Addr().String(), withHealthCheck(plain, lbr.HealthCheck{Path: "/up?deep=1"})
	plane.Succeeds(api.Add("checked", checked, address), api.Add("again", checked, address))
	plane.Succeeds(api.Remove("remove", checked, address), api.Add("unchecked", plain, address))
	if got := checks.Load(); got != 2 {
		t.Errorf("the upstream got %d checks, want one from each agent", got)
	}
}

func TestARemovalDoesNotWaitBehindAHealthCheck(t *testing.T) {
	t.Parallel()
	serve, web := start(t, "serve"), withHealthCheck(api.Service("web"), lbr.HealthCheck{Path: "/up", Deadline: lbr.Duration(time.Hour)})
	one, two := backend.Start(t, "one"), backend.Start(t, "two")
	serve.Succeeds(api.Add("first", web, one.Addr, two.Addr))
	serve.Post(api.Add("dead", web, testenv.FreeAddr(t)))
	serve.Post(api.Add("behind", api.Service("web"), one.Addr))
	serve.waitsFor("behind", "`ballast status dead`")

	serve.Succeeds(api.Remove("remove", web, two.Addr))
	serve.expect("/web", "one")
	serve.Cancel("dead")
	api.Check(t, serve.Await("dead"), lbr.Canceled)
	api.Check(t, serve.Await("behind"), lbr.Success)
}
