package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/request/parse"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// liveOneLife sends Singularity's own requests for a service, from its first
// deploy to its deletion, and looks at traffic the moment that each has succeeded.
func liveOneLife(t *testing.T, driver string, serve *process, send func(id string, body []byte) lbr.Response) {
	var renames []string
	for port := 9101; port <= 9105; port++ {
		renames = append(renames, fmt.Sprint("127.0.0.1:", port), backend.Start(t, fmt.Sprint(port)).Addr)
	}
	for _, step := range []struct{ file, answers string }{
		{"1-first-deploy", "9101 9102"},
		{"2-task-add", "9101 9102 9103"},
		{"3-task-remove", "9102 9103"},
		{"4-remove-unknown-task", "9102 9103"},
		{"5-second-deploy", "9104 9105"},
		{"6-delete", "404"},
	} {
		file, err := os.ReadFile(filepath.Join(testenv.Root(), "testdata", "requests", step.file+".json"))
		if err != nil {
			t.Fatal(err)
		}
		body := []byte(strings.NewReplacer(renames...).Replace(string(file)))
		parsed, _ := parse.Request(body)
		response := send(parsed.Request.ID, body)
		api.Check(t, response, lbr.Success)
		serve.expect("/orders", strings.Fields(step.answers)...)

		if step.file == "5-second-deploy" && driver == "nginx" {
			serve.expect("/old-orders", "9104", "9105")
		} else if step.file == "5-second-deploy" {
			api.Check(t, response, lbr.Success, "Warning", "nginxExtraConfigs")
		}
	}
	serve.Expect(http.StatusNotFound, "", http.MethodGet, "/state/orders-api", nil)
	heir := api.Service("heir")
	heir.BasePath = "/orders"
	serve.Succeeds(api.Add("heir-1", heir, renames[1]))
}

func TestAServicesLifecycleOverHTTP(t *testing.T) {
	onEachDriver(t, func(t *testing.T, driver string, serve *process) {
		liveOneLife(t, driver, serve, func(id string, body []byte) lbr.Response {
			response := api.Must[lbr.Response](serve.Client, http.MethodPost, "/baragon/v2/request", body)
			for api.Check(t, response, lbr.Waiting); response.State == lbr.Waiting; {
				response = api.Must[lbr.Response](serve.Client, http.MethodGet, "/baragon/v2/request/"+id, nil)
			}
			return response
		})
	})
}

func TestAServicesLifecycleOverNATS(t *testing.T) {
	onEachDriver(t, func(t *testing.T, driver string, serve *process) {
		bus := serve.bus()
		liveOneLife(t, driver, serve, func(id string, body []byte) lbr.Response {
			bus.submit(body)
			return bus.await(id)
		})
	})
}

func TestARollingDeployFailsNoCall(t *testing.T) {
	onEachDriver(t, func(t *testing.T, _ string, serve *process) {
		web := api.Service("web")
		slow := func(name string) *backend.Backend {
			b := backend.Start(t, name)
			b.SetDelay(300 * time.Millisecond)
			return b
		}
		old := []*backend.Backend{slow("old-0"), slow("old-1"), slow("old-2")}
		serve.Succeeds(api.Add("first", web, old[0].Addr, old[1].Addr, old[2].Addr))
		load := backend.StartLoad(t, serve.url("/web"), 16)

		for i, leaving := range old {
			coming := slow(fmt.Sprint("new-", i))
			serve.Succeeds(api.Add(coming.Name, web, coming.Addr))
			load.AwaitAnswer(t, coming.Name)
			load.AwaitAnswer(t, leaving.Name)
			if response := serve.Ends(api.Remove(leaving.Name, web, leaving.Addr), lbr.Success); len(response.Warnings) > 0 {
				t.Error(response.Warnings)
			}
			leaving.Kill()
		}
		load.AwaitAnswer(t, "new-0")
		if err := load.Stop(); err != nil {
			t.Error(err)
		}
	})
}

func TestARemovalWaitsForItsOwnCallsAndNoOthers(t *testing.T) {
	onEachDriver(t, func(t *testing.T, _ string, serve *process) {
		web, chat := api.Service("web"), api.Service("chat")
		old, next, later, talker := backend.Start(t, "old"), backend.Start(t, "next"), backend.Start(t, "later"), backend.Start(t, "talker")
		serve.Succeeds(api.Add("web-1", web, old.Addr), api.Add("chat-1", chat, talker.Addr))
		socket := backend.DialSocket(t, serve.url("/chat"))
		defer socket.Close()
		held := old.Hold(t, serve.url("/web"))

		swap := api.Add("web-2", web, next.Addr)
		swap.RemoveUpstreams = api.Upstreams(old.Addr)
		serve.Post(swap)
		// The drain delays this request's SUCCESS, and not the one behind it.
		serve.Succeeds(api.Add("web-3", web, later.Addr))
		serve.expect("/web", "later", "next")
		api.Check(t, serve.Get("web-2"), lbr.Waiting)

		if err := held.Finish(); err != nil {
			t.Error(err)
		}
		if response := serve.Await("web-2"); response.State != lbr.Success || len(response.Warnings) > 0 {
			t.Errorf("got %+v", response)
		}
		if err := socket.Echo("still here"); err != nil {
			t.Error(err)
		}
	})
}

func TestTheDrainDeadlineIsNamed(t *testing.T) {
	t.Parallel()
	serve, web, old := start(t, "serve", "BALLAST_DRAIN_TIMEOUT=200ms"), api.Service("web"), backend.Start(t, "old")
	serve.Succeeds(api.Add("add", web, old.Addr))
	held := old.Hold(t, serve.url("/web"))
	serve.Ends(api.Remove("remove", web, old.Addr), lbr.Success, "the drain deadline of 200ms passed")
	serve.expect("/web", "503")
	if err := held.Finish(); err != nil {
		t.Error(err)
	}
}

// These are the edge cases that Singularity's own document lists.
func TestSingularitysEdgeCases(t *testing.T) {
	t.Parallel()
	serve, web := start(t, "serve"), api.Service("web")
	one, two := backend.Start(t, "one"), backend.Start(t, "two")
	deploy := api.Add("web-v1-DEPLOY-1", web, one.Addr, two.Addr)
	deploy.AddUpstreams[0].RackID = "us_east_1a"
	first := serve.Ends(deploy, lbr.Success, "UPDATE request succeeded! Added upstreams: [")

	// A task goes under another id than it came with.
	serve.Succeeds(api.Remove("task2-REMOVE-1", web, two.Addr))
	// A repeated POST gets the first answer, and does nothing again.
	api.Check(t, serve.Post(deploy), lbr.Success, first.Message)
	// A DELETE of what has succeeded says so, however often it comes.
	api.Check(t, serve.Cancel(deploy.ID), lbr.Success)
	api.Check(t, serve.Cancel(deploy.ID), lbr.Success)
	// Removing what is gone, or never came, is fine and creates nothing.
	serve.Succeeds(api.Remove("task2-REMOVE-2", web, two.Addr), api.Remove("other-REMOVE-1", api.Service("other"), two.Addr))
	serve.Expect(http.StatusNotFound, `no service \"other\"`, http.MethodGet, "/state/other", nil)
	serve.expect("/web", "one")

	// The upstream sync compares these three fields, and drops a task that differs.
	want := lbr.Upstream{Address: one.Addr, RequestID: deploy.ID, RackID: "us_east_1a", Group: "default"}
	if states := api.Must[[]lbr.ServiceState](serve.Client, http.MethodGet, "/baragon/v2/state", nil); len(states) != 1 ||
		len(states[0].Upstreams) != 1 || states[0].Upstreams[0] != want || serve.State("web").Upstreams[0] != want {
		t.Errorf("the state is %+v", states)
	}

	// The removal of an old task carries its old deploy's definition.
	stale := web
	stale.BasePath, stale.Groups = "/before", []string{"retired"}
	serve.Ends(api.Remove("task1-REMOVE-1", stale, one.Addr), lbr.Success, "definition differs")
	serve.expect("/web", "503")
	serve.expect("/before", "404")
}
