package e2e

import (
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// controlPlane is everything but agents, one service to a process.
type controlPlane struct {
	*process // ingest
	broker   *process
	worker   *process
}

func startControlPlane(t *testing.T, workerSettings ...string) controlPlane {
	t.Helper()
	broker := start(t, "nats")
	return controlPlane{process: broker.join("ingest"), broker: broker, worker: broker.join("worker", workerSettings...)}
}

func (c controlPlane) agent(name string, settings ...string) *process {
	c.t.Helper()
	return c.broker.join("agent", append(settings, "BALLAST_AGENT_ID="+name, "BALLAST_HEARTBEAT=100ms")...)
}

func TestOneRefusalUndoesAChangeEverywhere(t *testing.T) {
	t.Parallel()
	nginx := useDriver(t, "nginx")
	plane, web := startControlPlane(t), api.Service("web")
	willing, refusing := plane.agent("willing"), plane.agent("refusing", nginx...)
	old, next := backend.Start(t, "old"), backend.Start(t, "next")
	plane.Succeeds(api.Add("first", web, old.Addr))
	bus := plane.broker.bus()

	deploy := api.Add("second", web, next.Addr)
	deploy.RemoveUpstreams = api.Upstreams(old.Addr)
	deploy.Service.Options = lbr.Options{"nginxExtraLocationConfigs": []string{"no_such_directive on;"}}
	plane.Ends(deploy, lbr.Failed, "agent default/refusing", "at the check step", `unknown directive "no_such_directive"`, "REVERT OK")
	willing.expect("/web", "old")
	refusing.expect("/web", "old")

	var phases []string
	for _, status := range bus.until("second", isFinal) {
		// A slow step adds an event that says what it waits for.
		if status.Waiting == nil {
			phases = append(phases, string(status.Phase))
		}
	}
	want := "PENDING " + strings.Repeat("SEND_APPLY_REQUESTS CHECK_APPLY_RESPONSES ", 5) +
		"FAILED_SEND_REVERT_REQUESTS FAILED_CHECK_REVERT_RESPONSES FAILED_REVERTED"
	if got := strings.Join(phases, " "); got != want {
		t.Errorf("the request went through %s", got)
	}
	api.Check(t, plane.Post(deploy), lbr.Failed, "REVERT OK")
}

func TestGroupsAndDomains(t *testing.T) {
	t.Parallel()
	plane := startControlPlane(t)
	inner := plane.agent("a", "BALLAST_GROUP=inner.eu 1")
	edge := plane.agent("b", "BALLAST_GROUP=edge", "BALLAST_DOMAINS=a.example,B.example")
	one, two := backend.Start(t, "one"), backend.Start(t, "two")
	service := func(id string, groups []string, domains ...string) lbr.Service {
		return lbr.Service{ID: id, BasePath: "/", Groups: groups, Domains: domains}
	}
	plane.Succeeds(
		api.Add("r1", service("one.*>é", []string{"edge", "inner.eu 1"}, "a.example"), one.Addr),
		api.Add("r2", service("two", []string{"edge"}, "b.example"), two.Addr),
	)
	on := func(agent *process, host, want string) {
		t.Helper()
		if err := backend.AnsweredBy(agent.url("/"), []string{want}, backend.Host(host)); err != nil {
			t.Error(err)
		}
	}
	on(edge, "a.example", "one")
	on(edge, "b.example", "two")
	on(inner, "a.example", "one")
	on(inner, "b.example", "404")

	plane.Ends(api.Add("r3", service("three", []string{"edge"}, "c.example"), two.Addr), lbr.Invalid, "No groups present that serve domains: [c.example]")
	plane.Ends(api.Add("r4", service("three", []string{"egde"}), two.Addr), lbr.Invalid, "non-existent load balancer groups: [egde]")
	plane.Succeeds(api.Add("r5", service("one.*>é", []string{"edge"}, "a.example")))
	on(inner, "a.example", "404")
}

func TestARequestWaitsForAnAgentToRestart(t *testing.T) {
	t.Parallel()
	plane, node := startControlPlane(t), backend.Start(t, "node")
	agent, bus := plane.agent("only"), plane.broker.bus()
	agent.stop()
	plane.Post(api.Add("add", api.Service("web"), node.Addr))
	bus.until("add", func(r lbr.Response) bool { return strings.Contains(r.Message, "Waiting for a live agent") })
	agent.start()
	api.Check(t, plane.Await("add"), lbr.Success)
	agent.expect("/web", "node")
}

func TestAnAgentThatJoinsMidRequestGetsIt(t *testing.T) {
	t.Parallel()
	plane, node := startControlPlane(t), backend.Start(t, "node")
	slow, bus := plane.agent("slow"), plane.broker.bus()
	slow.signal(syscall.SIGSTOP)
	plane.Post(api.Add("add", api.Service("web"), node.Addr))
	bus.until("add", func(r lbr.Response) bool { return r.Phase == lbr.PhaseCheckApply })
	late := plane.agent("late")
	late.expect("/web", "node")
	slow.signal(syscall.SIGCONT)
	if response := plane.Await("add"); response.State != lbr.Success || len(response.AgentResponses.Apply) != 2 {
		t.Errorf("got %+v", response)
	}
}

func TestAnAgentThatWasAwayIsNamedAndCatchesUp(t *testing.T) {
	t.Parallel()
	plane := startControlPlane(t, "BALLAST_AGENT_TIMEOUT=3s")
	old, next := backend.Start(t, "old"), backend.Start(t, "next")
	plane.agent("steady")
	away := plane.agent("away")
	plane.Succeeds(api.Add("a1", api.Service("a"), old.Addr), api.Add("b1", api.Service("b"), old.Addr))
	away.kill()

	plane.Ends(api.Delete("a2", api.Service("a")), lbr.Success, "agent default/away is cut off and unconfirmed")
	plane.Succeeds(lbr.Request{ID: "b2", Service: api.Service("b"), ReplaceUpstreams: api.Upstreams(next.Addr)})
	away.start()
	away.comesTo("/a", "404")
	away.comesTo("/b", "next")
}

func TestTrafficOutlivesTheControlPlane(t *testing.T) {
	t.Parallel()
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			settings := useDriver(t, driver)
			plane, web := startControlPlane(t), api.Service("web")
			agent, old, next := plane.agent("lb", settings...), backend.Start(t, "old"), backend.Start(t, "next")
			plane.Succeeds(api.Add("1", web, old.Addr, next.Addr), api.Remove("2", web, old.Addr))

			plane.broker.kill()
			agent.awaitLog("lost the connection to NATS")
			agent.Expect(http.StatusOK, "ready", http.MethodGet, "/readyz", nil)
			agent.kill()
			agent.start()
			agent.expect("/web", "next")
			agent.stop()
			agent.start()
			agent.expect("/web", "next")

			plane.broker.start()
			plane.awaitReady()
			plane.Succeeds(api.Add("3", web, old.Addr))
			agent.expect("/web", "next", "old")
		})
	}
}

func TestAStoreThatLostDataIsAdoptedOnlyIfAnOperatorAllowsIt(t *testing.T) {
	t.Parallel()
	for name, restore := range map[string]bool{"has been replaced": false, "has gone back in time": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			plane, node := startControlPlane(t), backend.Start(t, "node")
			agent, backup := plane.agent("lb"), filepath.Join(t.TempDir(), "data")
			plane.broker.stop()
			if restore {
				if err := os.CopyFS(backup, os.DirFS(plane.broker.dir)); err != nil {
					t.Fatal(err)
				}
			}
			plane.broker.start()
			plane.awaitReady()
			plane.Succeeds(api.Add("1", api.Service("before"), node.Addr), api.Add("2", api.Service("before")))

			plane.broker.stop()
			plane.broker.set("BALLAST_DATA_DIR=" + backup)
			plane.broker.start()
			agent.awaitLog("the store " + name)
			agent.expect("/before", "node")
			agent.Expect(http.StatusOK, "ready", http.MethodGet, "/readyz", nil)

			_, rest, _ := strings.Cut(agent.log(), "BALLAST_ADOPT_STORE=")
			id, _, _ := strings.Cut(rest, `"`)
			agent.stop()
			agent.set("BALLAST_ADOPT_STORE=" + id)
			agent.start()
			agent.comesTo("/before", "404")
			plane.awaitReady()
			// In a new store, the group exists only once the agent has joined.
			testenv.Eventually(t, func() error {
				if _, since, _ := strings.Cut(agent.log(), "adopting the store"); !strings.Contains(since, `"joined"`) {
					return errors.New("the agent has not joined")
				}
				return nil
			})
			plane.Succeeds(api.Add("3", api.Service("after"), node.Addr))
			agent.expect("/after", "node")
		})
	}
}

func TestAStoppingAgentFinishesItsCallsAndRemovalsWaitForThem(t *testing.T) {
	t.Parallel()
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			settings := useDriver(t, driver)
			plane, web, old := startControlPlane(t), api.Service("web"), backend.Start(t, "old")
			staying, leaving := plane.agent("staying"), plane.agent("leaving", settings...)
			plane.Succeeds(api.Add("add", web, old.Addr))
			held := old.Hold(t, leaving.url("/web"))
			leaving.signal(syscall.SIGTERM)
			plane.worker.awaitLog("agent is leaving")

			plane.Post(api.Remove("remove", web, old.Addr))
			plane.Succeeds(api.Add("other", api.Service("other"), "127.0.0.1:9"))
			staying.comesTo("/web", "503")
			plane.Succeeds(api.Add("behind", web))
			api.Check(t, plane.Get("remove"), lbr.Waiting)
			if err := held.Finish(); err != nil {
				t.Error(err)
			}
			if response := plane.Await("remove"); response.State != lbr.Success || len(response.Warnings) > 0 || leaving.wait() != 0 {
				t.Errorf("got %+v", response)
			}
		})
	}
}
