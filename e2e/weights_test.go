package e2e

import (
	"fmt"
	"math"
	"net/http"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// addWeighted gives each address the weight at its place.
func addWeighted(id string, service lbr.Service, addresses []string, weights ...int) lbr.Request {
	request := api.Add(id, service, addresses...)
	for i, weight := range weights {
		request.AddUpstreams[i].Weight = lbr.NewWeight(weight)
	}
	return request
}

func TestTheDashboardShowsStaticWeights(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve")
	request := addWeighted("split", api.Service("app"), []string{"127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3", "127.0.0.1:4"}, 950, 50, 0)
	request.AddUpstreams[3].Drained = true
	serve.Succeeds(request)
	b := serve.browse("/ui/#/service?id=app")
	b.shows(`tr[data-node="127.0.0.1:1"]`, "95", "950")
	b.shows(`tr[data-node="127.0.0.1:2"]`, "Idle")
	b.shows(`tr[data-node="127.0.0.1:3"]`, "No calls")
	b.shows(`tr[data-node="127.0.0.1:4"]`, "Drained")
}

func TestTheProxyAndTheLibraryFollowStaticWeights(t *testing.T) {
	t.Parallel()
	service, serve, app := startMoodyService(t), start(t, "serve"), api.Service("app")
	serve.Succeeds(addWeighted("split", app, service.addresses[:2], 300, 100))
	gauges := map[string]gauge{
		"the proxy":   callShare(&http.Client{Timeout: testenv.Patience}, serve.url("/app")),
		"the library": callShare(deafClient(t, serve.bus().Conn, "app"), "http://app/"),
	}
	await := func(want, margin float64) {
		t.Helper()
		for who, read := range gauges {
			testenv.Eventually(t, func() error {
				share, err := read()
				if err == nil && math.Abs(share-want) > margin {
					return fmt.Errorf("%s gives the first backend a share of %.3f, want %.2f", who, share, want)
				}
				return err
			})
		}
	}
	await(0.75, 0.04)
	serve.Succeeds(addWeighted("turn", app, service.addresses[:2], 100, 300))
	await(0.25, 0.04)
	serve.Succeeds(addWeighted("zero", app, service.addresses[:1], 0))
	await(0, 0)
}

func TestWeightZeroDrainsLikeARemoval(t *testing.T) {
	t.Parallel()
	serve, web, old, next := start(t, "serve"), api.Service("web"), backend.Start(t, "old"), backend.Start(t, "next")
	serve.Succeeds(api.Add("add", web, old.Addr))
	call := old.Hold(t, serve.url("/web"))
	serve.Post(addWeighted("zero", web, []string{old.Addr, next.Addr}, 0))
	serve.waitsFor("zero", "open to "+old.Addr)
	serve.expect("/web", "next")
	if err := call.Finish(); err != nil {
		t.Error(err)
	}
	api.Check(t, serve.Await("zero"), lbr.Success)
}
