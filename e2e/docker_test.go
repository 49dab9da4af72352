package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/moby/moby/api/types/container"

	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// awaitUpstreams waits until a service has these upstreams and no others.
func (p *process) awaitUpstreams(serviceID string, want ...*backend.Backend) {
	p.t.Helper()
	var addresses []string
	for _, node := range want {
		addresses = append(addresses, node.Addr)
	}
	slices.Sort(addresses)
	testenv.Eventually(p.t, func() error {
		state, err := api.Fetch[lbr.ServiceState](p.Client, http.MethodGet, "/state/"+serviceID, nil)
		if got := plan.Addresses(state.Upstreams); err == nil && !slices.Equal(got, addresses) {
			err = fmt.Errorf("%s has %q, want %q", serviceID, got, addresses)
		}
		return err
	})
}

func (p *process) requestsOf(serviceID string) []lbr.Response {
	p.t.Helper()
	return api.Must[[]lbr.Response](p.Client, http.MethodGet, "/request/history/"+serviceID, nil)
}

func TestContainersJoinAndLeaveThroughOutages(t *testing.T) {
	t.Parallel()
	serve, docker := start(t, "serve"), startMockDocker(t, "one")
	a, b, c := backend.Start(t, "a"), backend.Start(t, "b"), backend.Start(t, "c")
	docker.run("a", a.Addr)
	docker.run("b", b.Addr)
	docker.setHealth("b", container.Starting)
	docker.run("typo", c.Addr, "ballast.domain=shop.test")
	docker.run("lone", c.Addr, "ballast.service=lone", "ballast.path=/lone")
	source := docker.follow(serve)
	serve.awaitUpstreams("web", a)
	serve.awaitUpstreams("lone", c)
	source.awaitLog(`"container":"typo","problem":"it cannot join: the label \"ballast.domain\" is unknown`)
	docker.signal("a", "1")
	docker.setHealth("b", container.Healthy)
	serve.awaitUpstreams("web", a, b)

	t.Log("A stop does not wait for an inspection, and a new process knows of it.")
	docker.locked(func() { docker.hung = "/containers/a/" })
	docker.signal("a", "15")
	serve.awaitUpstreams("web", b)
	source.kill()
	docker.locked(func() { docker.hung, docker.containers["a"].Config.StopTimeout = "", new(3600) })
	docker.remove("lone")
	source.start()
	serve.awaitUpstreams("lone")

	t.Log("Neither a failed listing nor an absent Docker removes anything.")
	source.stop()
	docker.locked(func() { docker.broken = "/containers/" })
	source.launch()
	source.awaitLog("broken on purpose")
	_ = docker.server.Close()
	source.awaitLog("follow Docker at")
	source.Expect(http.StatusServiceUnavailable, "Docker", http.MethodGet, "/readyz", nil)
	docker.locked(func() { docker.broken = "" })
	docker.run("c", c.Addr)
	docker.listen()
	serve.awaitUpstreams("web", b, c)

	t.Log("What happens while Ballast is away takes effect afterwards.")
	serve.stop()
	docker.setHealth("b", container.Unhealthy)
	source.awaitLog("update the service web")
	serve.start()
	serve.awaitUpstreams("web", c)

	var changes []string
	for _, response := range slices.Backward(serve.requestsOf("web")) {
		changes = append(changes, fmt.Sprint(plan.Addresses(response.Request.AddUpstreams), plan.Addresses(response.Request.RemoveUpstreams)))
	}
	want := fmt.Sprintf("[[%[1]s] [] [%[2]s] [] [] [%[1]s] [%[3]s] [] [] [%[2]s]]", a.Addr, b.Addr, c.Addr)
	// A request whose answer was too slow is sent again.
	if got := fmt.Sprint(slices.Compact(changes)); got != want {
		t.Errorf("the requests were %s, want %s", got, want)
	}
}

func TestAContainerThatFailsItsHealthCheckHoldsUpNoRemoval(t *testing.T) {
	t.Parallel()
	const options = `ballast.options={"ballast": {"healthCheck": {"path": "/", "deadline": "1h"}}}`
	serve, docker := start(t, "serve"), startMockDocker(t, "one")
	a, b, hung := backend.Start(t, "a"), backend.Start(t, "b"), backend.StartSilent(t)
	docker.follow(serve)
	docker.run("a", a.Addr, options)
	serve.awaitUpstreams("web", a)
	docker.run("hung", hung.Addr().String(), options)
	testenv.Eventually(t, func() error {
		if latest := serve.requestsOf("web")[0]; latest.Waiting == nil || len(latest.Waiting.Upstreams) == 0 {
			return fmt.Errorf("the latest request is %+v", latest)
		}
		return nil
	})
	docker.signal("a", "15")
	serve.awaitUpstreams("web")
	docker.remove("hung")
	docker.run("b", b.Addr, options)
	serve.awaitUpstreams("web", b)
}

func TestTwoDockerHostsDeployOtherLabelsAndThenAnotherName(t *testing.T) {
	t.Parallel()
	serve, one, two := start(t, "serve"), startMockDocker(t, "one"), startMockDocker(t, "two")
	a, b, c, d := backend.Start(t, "a"), backend.Start(t, "b"), backend.Start(t, "c"), backend.Start(t, "d")
	first, second := one.follow(serve), two.follow(serve, "BALLAST_DOCKER_HOST_ADDR=127.0.0.1")
	one.run("a", a.Addr)
	serve.awaitUpstreams("web", a)
	two.run("same-address", a.Addr)
	second.awaitLog("that of a container on the Docker host one-")
	two.remove("same-address")
	two.run("b", b.Addr)
	serve.awaitUpstreams("web", a, b)
	// An operator's change of weight leaves the upstream the host's own.
	serve.shell(t.TempDir(), "ballast upstream add web "+b.Addr+" --weight 50")

	one.run("c", c.Addr, "ballast.path=/new")
	first.awaitLog("differs from the service's other containers in ballast.path")
	two.signal("b", "15")
	serve.awaitUpstreams("web", a)
	one.signal("a", "15")
	serve.awaitUpstreams("web", c)
	backend.Expect(t, serve.url("/new"), "c")
	backend.Expect(t, serve.url("/"), "404")

	t.Log("A host that cannot see the route's owner learns of it from a refusal, and tries again.")
	two.run("d", d.Addr, "ballast.service=shop", "ballast.path=/new")
	testenv.Eventually(t, func() error {
		if requests := serve.requestsOf("shop"); len(requests) < 2 || !requests[0].State.Final() {
			return fmt.Errorf("the requests are %+v", requests)
		}
		return nil
	})
	one.remove("c")
	serve.awaitUpstreams("shop", d)
	backend.Expect(t, serve.url("/new"), "d")
	if n := strings.Count(second.log(), `"container":"d","problem":"Ballast has not added it`); n != 1 {
		t.Errorf("the refusal is logged %d times", n)
	}

	t.Log("On the owner's host, a service with another name waits, and then takes over.")
	e := backend.Start(t, "e")
	two.run("e", e.Addr, "ballast.service=store", "ballast.path=/new")
	second.awaitLog("since the service shop has the path /new")
	two.signal("d", "15")
	serve.awaitUpstreams("store", e)
	backend.Expect(t, serve.url("/new"), "e")
}

func TestDockerRefusesABadSetting(t *testing.T) {
	t.Parallel()
	// Should one be let through, there is nothing behind either address.
	nowhere := []string{"DOCKER_HOST=unix://" + t.TempDir() + "/none", "BALLAST_URL=http://" + testenv.FreeAddr(t)}
	for _, setting := range []string{"BALLAST_DOCKER_HOST_ADDR=127.0.0.1:80", "BALLAST_DOCKER_HOST_ADDR=0.0.0.0", "BALLAST_URL=ballast"} {
		name, _, _ := strings.Cut(setting, "=")
		prepare(t, "docker", append(nowhere, setting)...).refuses(name)
	}
}
