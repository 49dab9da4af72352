package e2e

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// operate runs a verb of the command line against the control plane, and returns all that it prints.
func (c controlPlane) operate(args ...string) (string, error) {
	cmd := exec.CommandContext(c.t.Context(), binary, append(args, "--url", c.URL)...)
	cmd.Env = c.env
	output, err := cmd.CombinedOutput()
	return string(output), err
}

// lists waits until the rows of `ballast agents` begin with exactly these groups, names and states.
func (c controlPlane) lists(want ...string) (output string) {
	c.t.Helper()
	testenv.Eventually(c.t, func() (err error) {
		output, err = c.operate("agents")
		var rows []string
		for _, row := range regexp.MustCompile(`(?m)^\S+ +\S+ +(live|leaving|lost|gone) `).FindAllString(output, -1) {
			rows = append(rows, strings.Join(strings.Fields(row), " "))
		}
		if slices.Sort(rows); err == nil && !slices.Equal(rows, want) {
			err = fmt.Errorf("want the agents %q, and got:\n%s", want, output)
		}
		return err
	})
	return output
}

func (c controlPlane) succeedsPlainly(request lbr.Request) {
	c.t.Helper()
	if response := c.Ends(request, lbr.Success); len(response.Warnings) > 0 {
		c.t.Errorf("got %s", response.Message)
	}
}

func swapOf(id string, service lbr.Service, from, to string) lbr.Request {
	request := api.Add(id, service, to)
	request.RemoveUpstreams = api.Upstreams(from)
	return request
}

func TestAnAgentFromACopiedFolderIsToldApart(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t, "BALLAST_AGENT_TIMEOUT=3s"), api.Service("web")
	first, old, next := plane.agent("lb"), backend.Start(t, "old"), backend.Start(t, "next")
	plane.Succeeds(api.Add("add", web, old.Addr))
	image := filepath.Join(t.TempDir(), "data")
	if err := first.copyFolder(image); err != nil {
		t.Fatal(err)
	}
	second := plane.agent("lb", "BALLAST_DATA_DIR="+image)
	plane.lists("default lb live", "default lb live")

	second.signal(syscall.SIGSTOP)
	plane.Ends(swapOf("swap", web, old.Addr, next.Addr), lbr.Success, "agent default/lb is cut off and unconfirmed")
	if output := plane.lists("default lb live", "default lb lost"); !strings.Contains(output, "may route to removed upstreams") {
		t.Errorf("got %s", output)
	}

	second.kill()
	if output, err := plane.operate("retire", "default", "lb"); err != nil || !strings.Contains(output, "make sure that its proxy gets no traffic") {
		t.Errorf("got %s, %v", output, err)
	}
	plane.lists("default lb live")
	plane.succeedsPlainly(swapOf("back", web, next.Addr, old.Addr))
}

func TestAnAgentWithAnEmptyFolderSupersedesTheOneAtItsAddress(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t, "BALLAST_AGENT_TIMEOUT=5m"), api.Service("web")
	agent, old, next := plane.agent("lb"), backend.Start(t, "old"), backend.Start(t, "next")
	plane.Succeeds(api.Add("add", web, old.Addr))
	agent.kill()
	agent.set("BALLAST_DATA_DIR=" + t.TempDir())
	agent.start()

	plane.succeedsPlainly(swapOf("swap", web, old.Addr, next.Addr))
	agent.expect("/web", "next")
	plane.lists("default lb live")
}

func TestAnAgentThatStillHasCallsOpenIsNotSuperseded(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t, "BALLAST_AGENT_TIMEOUT=5m", "BALLAST_DRAIN_TIMEOUT=5m"), api.Service("web")
	// A heartbeat would bring the agent back, and hide the fault.
	first := plane.broker.join("agent", "BALLAST_AGENT_ID=lb", "BALLAST_HEARTBEAT=5m", "BALLAST_DRAIN_TIMEOUT=5m")
	old, next := backend.Start(t, "old"), backend.Start(t, "next")
	plane.Succeeds(api.Add("add", web, old.Addr))
	held := old.Hold(t, first.url("/web"))
	first.signal(syscall.SIGTERM)
	awaitRefusal(t, first.proxy)
	plane.agent("lb", "BALLAST_PROXY_ADDR="+first.proxy)
	// Once another agent has been superseded, the worker has judged the first one too.
	witness := plane.agent("witness")
	witness.kill()
	witness.set("BALLAST_DATA_DIR=" + t.TempDir())
	witness.start()
	plane.worker.awaitLog(`"agent is superseded"`)

	plane.Post(swapOf("swap", web, old.Addr, next.Addr))
	plane.waitsFor("swap", "Waiting for calls to removed upstreams to finish: agent default/lb")
	if err := held.Finish(); err != nil {
		t.Error(err)
	}
	if response := plane.Await("swap"); response.State != lbr.Success || len(response.Warnings) > 0 {
		t.Errorf("got %s", response.Message)
	}
	plane.lists("default lb gone", "default lb live", "default witness live")
}

func TestAnAgentWhoseProxySurvivesItIsNotSuperseded(t *testing.T) {
	t.Parallel()
	haproxy := useDriver(t, "haproxy")
	plane, web := startControlPlane(t, "BALLAST_AGENT_TIMEOUT=3s"), api.Service("web")
	first, old, next := plane.agent("lb", haproxy...), backend.Start(t, "old"), backend.Start(t, "next")
	plane.Succeeds(api.Add("add", web, old.Addr))
	first.kill()
	// Only an agent on the same folder can stop the HAProxy that is left.
	defer first.start()
	prepare(t, "agent", "BALLAST_NATS_URL=nats://"+plane.broker.nats, "BALLAST_AGENT_ID=lb", "BALLAST_PROXY_ADDR="+first.proxy).refuses("address already in use")
	plane.agent("lb")

	plane.Ends(swapOf("swap", web, old.Addr, next.Addr), lbr.Success, "agent default/lb is cut off and unconfirmed")
	first.expect("/web", "old")
	plane.lists("default lb live", "default lb lost")
}

func TestAnAgentThatDoesNotFollowTheStoreIsNamed(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t), api.Service("web")
	stale, old, next := plane.agent("stale"), backend.Start(t, "old"), backend.Start(t, "next")
	plane.Succeeds(api.Add("add", web, old.Addr))
	plane.broker.stop()
	plane.broker.set("BALLAST_DATA_DIR=" + t.TempDir())
	plane.broker.start()
	plane.awaitReady()
	plane.agent("fresh")

	output := plane.lists("default fresh live", "default stale lost")
	plane.Succeeds(api.Add("again", web, old.Addr))
	plane.Ends(swapOf("swap", web, old.Addr, next.Addr), lbr.Success, "agent default/stale is cut off and unconfirmed: it does not follow this store")
	stale.expect("/web", "old")
	plane.Expect(http.StatusOK, "the store has been replaced", http.MethodGet, "/ui/data/groups", nil)

	if output, err := plane.operate("retire", "default", "stale"); err == nil || !strings.Contains(output, "runs, and does not follow this store") {
		t.Errorf("got %s, %v", output, err)
	}
	plane.Expect(http.StatusNoContent, "", http.MethodDelete, "/load-balancer/default/known-agents/stale", nil)
	plane.Ends(api.Remove("forgotten", web, old.Addr), lbr.Success, "agent default/stale is cut off and unconfirmed")

	stale.stop()
	stale.set(regexp.MustCompile(`BALLAST_ADOPT_STORE=\w+`).FindString(output))
	stale.start()
	plane.lists("default fresh live", "default stale live")
	stale.comesTo("/web", "next")
	plane.succeedsPlainly(swapOf("back", web, next.Addr, old.Addr))
}

func TestAGroupWithNoAgentsBlocksNoRemovalAndCanBeRetired(t *testing.T) {
	t.Parallel()
	plane, one, two := startControlPlane(t), backend.Start(t, "one"), backend.Start(t, "two")
	staying, leaving := plane.agent("a"), plane.agent("b", "BALLAST_GROUP=edge")
	web := lbr.Service{ID: "web", BasePath: "/web", Groups: []string{"default", "edge"}}
	plane.Succeeds(api.Add("add", web, one.Addr, two.Addr))
	for _, c := range [][]string{{"edge/b is live", "edge"}, {"edge/b is live", "edge", "b"}, {`no group "egde"`, "egde"}, {`no agent "edge/c"`, "edge", "c"}} {
		if output, err := plane.operate(append([]string{"retire"}, c[1:]...)...); err == nil || !strings.Contains(output, c[0]) {
			t.Errorf("retire %v gave %s", c[1:], output)
		}
	}
	leaving.stop()
	plane.Ends(api.Remove("remove", web, one.Addr), lbr.Success, "group edge has no live agent", "agent edge/b")
	staying.expect("/web", "two")

	if output, err := plane.operate("retire", "edge"); err != nil || output != "Retired agent edge/b.\n" {
		t.Errorf("got %s, %v", output, err)
	}
	plane.lists("default a live")
	plane.Expect(http.StatusNotFound, "edge", http.MethodGet, "/load-balancer/edge", nil)
	plane.Ends(swapOf("swap", web, two.Addr, one.Addr), lbr.Success, "group edge is retired")
	plane.Ends(api.Delete("delete", web), lbr.Success, "group edge is retired")
	staying.expect("/web", "404")
	plane.Ends(api.Add("anew", web, one.Addr), lbr.Invalid, "non-existent load balancer groups: [edge]")
}

func TestTheDashboardShowsALostAgentUntilItIsRetired(t *testing.T) {
	t.Parallel()
	plane := startControlPlane(t, "BALLAST_AGENT_TIMEOUT=1s")
	plane.agent("lb").kill()
	b := plane.browse("/ui/#/agents")
	b.shows("main", "Lost", "May route to removed upstreams", "ballast retire default lb")
	plane.Expect(http.StatusOK, `"lb"`, http.MethodPost, "/load-balancer/default/retire", nil)
	b.shows("main", "No agent has joined")
}
