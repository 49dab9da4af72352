package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// scriptedProxy is a load balancer of the command driver, whose reloads hang or fail at the test's word.
type scriptedProxy struct {
	t   *testing.T
	dir string
}

func newScriptedProxy(t *testing.T) scriptedProxy {
	s := scriptedProxy{t, t.TempDir()}
	putFile(t, s.path("reload"), fmt.Sprintf("while test -e '%s'; do sleep 0.02; done; ! test -e '%s'", s.path("hang"), s.path("fail")))
	putFile(t, s.path("agent.yaml"), fmt.Sprintf(`loadBalancerConfig:
  name: default
  rootPath: %q
  checkConfigCommand: "true"
  reloadConfigCommand: sh '%s'
  commandTimeoutMs: %d
templates:
  - filename: "%%s.conf"
    template: "{{#each upstreams}}{{{upstream}}} {{/each}}"
`, s.path("conf.d"), s.path("reload"), testenv.Patience.Milliseconds()))
	return s
}

func (s scriptedProxy) path(name string) string { return filepath.Join(s.dir, name) }

func (s scriptedProxy) settings(more ...string) []string {
	return append(more, "BALLAST_DRIVER=command", "BALLAST_BARAGON_CONFIG="+s.path("agent.yaml"), "BALLAST_HEARTBEAT=50ms")
}

// makeReloads takes "hang" or "fail".
func (s scriptedProxy) makeReloads(fault string) (heal func()) {
	putFile(s.t, s.path(fault), "")
	return func() { _ = os.Remove(s.path(fault)) }
}

type agentLag struct {
	Behind int `json:"behind"`
	LagMS  int `json:"lagMs"`
}

func (p *process) awaitLag(route string, reached func(agentLag) bool) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		agents, err := api.Fetch[[]agentLag](p.Client, http.MethodGet, "/load-balancer/default/"+route, nil)
		if err == nil && (len(agents) != 1 || !reached(agents[0])) {
			err = fmt.Errorf("%s gives %+v", route, agents)
		}
		return err
	})
}

func TestAnAgentTellsHowFarBehindItIs(t *testing.T) {
	t.Parallel()
	proxy := newScriptedProxy(t)
	serve := start(t, "serve", proxy.settings()...)
	heal := proxy.makeReloads("hang")
	defer heal()

	serve.Post(api.Add("1", api.Service("in-the-driver"), "127.0.0.1:1"))
	serve.awaitLag("agents", func(lag agentLag) bool { return lag.Behind == 1 && lag.LagMS > 300 })
	serve.Post(api.Add("2", api.Service("unread"), "127.0.0.1:2"))
	serve.awaitLag("known-agents", func(lag agentLag) bool { return lag.Behind == 2 && lag.LagMS > 300 })

	heal()
	api.Check(t, serve.Await("2"), lbr.Success)
	serve.awaitLag("agents", func(lag agentLag) bool { return lag == agentLag{} })
}
