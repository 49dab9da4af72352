package e2e

import (
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// firstAnswer starts a stopped agent, and returns who answers the first call that its proxy takes.
func (p *process) firstAnswer(path string) string {
	p.t.Helper()
	p.launch()
	// The old state might be served for only a moment, so this asks far more often than other waits do.
	for deadline := time.Now().Add(testenv.Patience); ; time.Sleep(200 * time.Microsecond) {
		answer, err := backend.Call(p.url(path))
		if err == nil {
			return answer.From()
		} else if time.Now().After(deadline) {
			p.t.Fatal(err)
		}
	}
}

func TestARestartedAgentNeverServesWhatWasRemovedWhileItWasStopped(t *testing.T) {
	t.Parallel()
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			settings := useDriver(t, driver)
			plane, web, gone := startControlPlane(t), api.Service("web"), api.Service("gone")
			plane.agent("steady")
			agent, old, next := plane.agent("lb", settings...), backend.Start(t, "old"), backend.Start(t, "next")
			plane.Succeeds(api.Add("web", web, old.Addr), api.Add("gone", gone, old.Addr))
			agent.stop()
			plane.succeedsPlainly(swapOf("swap", web, old.Addr, next.Addr))
			if got := agent.firstAnswer("/web"); got != "next" {
				t.Errorf("the first call was answered by %s", got)
			}
			agent.stop()
			plane.succeedsPlainly(api.Delete("delete", gone))
			if got := agent.firstAnswer("/gone"); got != "404" {
				t.Errorf("the first call was answered by %s", got)
			}
			plane.succeedsPlainly(swapOf("back", web, next.Addr, old.Addr))
			agent.expect("/web", "old")
		})
	}
}

func TestARestartedAgentServesItsSavedStateIfItCanHaveNoOther(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t), api.Service("web")
	plane.agent("steady")
	agent := plane.agent("lb", append(useDriver(t, "nginx"), "BALLAST_NO_SNIPPETS=true")...)
	plane.Succeeds(api.Add("add", web, backend.Start(t, "node").Addr))
	agent.stop()

	plane.broker.signal(syscall.SIGSTOP)
	agent.start()
	agent.expect("/web", "node")
	agent.awaitLog("serving the state on disk")
	agent.shows("agent_joined = 0")
	plane.broker.signal(syscall.SIGCONT)
	agent.shows("agent_joined = 1")
	agent.stop()
	plane.awaitReady()

	web.Options = lbr.Options{"nginxExtraLocationConfigs": []string{"expires off;"}}
	plane.Succeeds(api.Add("snippet", web))
	agent.launch()
	agent.awaitLog("cannot serve a service")
	agent.shows("agent_services_behind = 1")
	agent.comesTo("/web", "node")
	agent.Expect(http.StatusServiceUnavailable, "behind their committed state", http.MethodGet, "/readyz", nil)
}
