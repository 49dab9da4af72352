package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// burst posts requests from many clients at once. It returns the ids of those
// that did not succeed, and how often the proxy was reloaded meanwhile.
func (p *process) burst(requests []lbr.Request) (unsuccessful []string, reloads int) {
	p.t.Helper()
	before := strings.Count(p.log(), `"msg":"reloaded `)
	var clients errgroup.Group
	clients.SetLimit(16)
	for _, request := range requests {
		clients.Go(func() error {
			_, err := api.Fetch[lbr.Response](p.Client, http.MethodPost, "/request", api.JSON(request))
			return err
		})
	}
	if err := clients.Wait(); err != nil {
		p.t.Fatal(err)
	}
	for _, request := range requests {
		if p.Await(request.ID).State != lbr.Success {
			unsuccessful = append(unsuccessful, request.ID)
		}
	}
	reloads = strings.Count(p.log(), `"msg":"reloaded `) - before
	p.t.Logf("%d requests cost %d reloads", len(requests), reloads)
	return unsuccessful, reloads
}

const mostReloads = 30

func TestInABurstOnlyTheBadRequestFails(t *testing.T) {
	serve, node := start(t, "serve", useDriver(t, "nginx")...), backend.Start(t, "node")
	var requests []lbr.Request
	for i := range 1000 {
		id := fmt.Sprintf("s%03d", i)
		requests = append(requests, api.Add(id, api.Service(id), node.Addr))
	}
	requests[500].Service.Options = lbr.Options{"nginxExtraConfigs": []string{"no_such_directive on;"}}
	unsuccessful, reloads := serve.burst(requests)
	if fmt.Sprint(unsuccessful) != "[s500]" || reloads < 1 || reloads > mostReloads {
		t.Errorf("%v did not succeed, after %d reloads", unsuccessful, reloads)
	}
	api.Check(t, serve.Get("s500"), lbr.Failed, "no_such_directive")
	serve.expect("/s499", "node")
	serve.expect("/s500", "404")
	serve.expect("/s999", "node")
}

func TestABurstOfAddsSharesItsReloads(t *testing.T) {
	for driver, most := range map[string]int{"nginx": mostReloads, "haproxy": 0} {
		t.Run(driver, func(t *testing.T) {
			serve, web := start(t, "serve", useDriver(t, driver)...), api.Service("web")
			serve.Succeeds(api.Add("first", web, "127.0.0.1:1"))
			var requests []lbr.Request
			for i := range 500 {
				requests = append(requests, api.Add(fmt.Sprint("add-", i), web, fmt.Sprint("127.0.0.1:", i+2)))
			}
			if unsuccessful, reloads := serve.burst(requests); len(unsuccessful) > 0 || reloads > most {
				t.Errorf("%v did not succeed, after %d reloads", unsuccessful, reloads)
			}
			if got := len(serve.State("web").Upstreams); got != 501 {
				t.Errorf("the service has %d upstreams", got)
			}
			same := []lbr.Request{api.Add("same", web), api.Remove("absent", web, "127.0.0.1:9999")}
			if unsuccessful, reloads := serve.burst(same); len(unsuccessful) > 0 || reloads > 0 {
				t.Errorf("%v did not succeed, and changing nothing cost %d reloads", unsuccessful, reloads)
			}
		})
	}
}
