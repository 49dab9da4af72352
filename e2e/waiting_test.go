package e2e

import (
	"fmt"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// waitsFor polls a request until its message has this text, and returns what it waits for.
func (p *process) waitsFor(id, text string) (wait lbr.Wait) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		response := p.Get(id)
		if response.Waiting == nil || !strings.Contains(response.Message, text) {
			return fmt.Errorf("request %s says %q", id, response.Message)
		}
		wait = *response.Waiting
		return nil
	})
	return wait
}

func TestADrainCountsItsOpenCalls(t *testing.T) {
	onEachDriver(t, func(t *testing.T, driver string, serve *process) {
		if driver == "nginx" && runtime.GOOS != "linux" {
			t.Skip("only Linux shows the connections of nginx")
		}
		web, old := api.Service("web"), backend.Start(t, "old")
		serve.Succeeds(api.Add("add", web, old.Addr))
		calls := []*backend.HeldCall{old.Hold(t, serve.url("/web")), old.Hold(t, serve.url("/web"))}
		serve.Post(api.Remove("remove", web, old.Addr))

		wait := serve.waitsFor("remove", "has 2 calls open to "+old.Addr)
		if left := time.Until(wait.Deadline); !wait.Decided || left <= 0 || left > 30*time.Second ||
			!slices.Equal(wait.Calls, []lbr.OpenCalls{{Agent: wait.Agents[0], Upstream: old.Addr, Count: 2}}) {
			t.Errorf("got %+v", wait)
		}
		for _, call := range calls {
			if err := call.Finish(); err != nil {
				t.Error(err)
			}
		}
		if response := serve.Await("remove"); response.State != lbr.Success || response.Waiting != nil {
			t.Errorf("got %+v", response)
		}
	})
}

func TestARequestNamesTheAgentOrRequestThatItWaitsFor(t *testing.T) {
	t.Parallel()
	plane, web := startControlPlane(t, "BALLAST_AGENT_TIMEOUT=5m"), api.Service("web")
	plane.agent("quick")
	slow := plane.agent("slow")
	slow.signal(syscall.SIGSTOP)
	plane.Post(api.Add("first", web, "127.0.0.1:9"))
	if wait := plane.waitsFor("first", "Waiting for agent default/slow to answer"); !slices.Equal(wait.Agents, []string{"default/slow"}) || wait.Deadline.IsZero() {
		t.Errorf("got %+v", wait)
	}
	plane.Post(api.Add("second", web, "127.0.0.1:10"))
	if wait := plane.waitsFor("second", "`ballast status first`"); wait.Request != "first" {
		t.Errorf("got %+v", wait)
	}

	// Neither reason changes, so a new ingest hears them only if it asks.
	plane.kill()
	plane.start()
	plane.waitsFor("first", "Waiting for agent default/slow to answer")
	plane.waitsFor("second", "`ballast status first`")
	slow.signal(syscall.SIGCONT)
	api.Check(t, plane.Await("second"), lbr.Success)
}

func TestARequestThatNeedsMoreThanAnAgentCanIsRefused(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve", append(useDriver(t, "haproxy"), "BALLAST_AGENT_ID=lb", "BALLAST_PROXY_WEIGHTS=false")...)
	serve.Expect(http.StatusOK, `"features":["confirm","openCalls"`, http.MethodGet, "/load-balancer/default/agents", nil)
	web := withRollout(api.Service("web"), lbr.Rollout{})
	serve.Ends(api.Add("add", web, "127.0.0.1:9"), lbr.Invalid, "agent default/lb cannot do options.ballast.rollout")
	serve.expect("/web", "404")
}
