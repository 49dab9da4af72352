package nginx

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

// withDeadNodes adds nodes that refuse connections. Their ports are below any backend's, so nginx tries them first.
func withDeadNodes(t *testing.T, s driver.Service, count int) driver.Service {
	for range count {
		s.Upstreams = append(s.Upstreams, drivertest.Upstream(testenv.FreeAddr(t)))
	}
	return s
}

// reloadByHand returns once the workers have been replaced.
func (r *rig) reloadByHand() {
	r.t.Helper()
	earlier, _ := childrenThat(isActive, r.master())
	signal(r.t, r.master(), syscall.SIGHUP)
	testenv.Eventually(r.t, func() error {
		for _, pid := range earlier {
			if isActive(pid) {
				return fmt.Errorf("worker %d still accepts connections", pid)
			}
		}
		return nil
	})
}

// awaitCounts waits until the Lua balancer counts exactly these open calls, by address.
func (r *rig) awaitCounts(want map[string]int) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		open, err := lua.NewClient(r.Dir).OpenCalls(r.t.Context())
		got := map[string]int{}
		for node, count := range open {
			got[node.Endpoint.String()] += count
		}
		if err != nil || fmt.Sprint(got) != fmt.Sprint(want) {
			return fmt.Errorf("the open calls are %v, want %v (%w)", got, want, err)
		}
		return nil
	})
}

func finish(t *testing.T, call *backend.HeldCall) {
	t.Helper()
	if err := call.Finish(); err != nil {
		t.Error(err)
	}
}

func TestTheLogSaysWhichWayIsInUse(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		r.Start()
		want := `by reloading" reports_outcomes=true follows_weights=false cause="the test hides the module"`
		if w.usesLua() {
			want = `with no reload, through its Lua module" reports_outcomes=true follows_weights=true`
		}
		if r.timesLogged(want) != 1 {
			t.Errorf("the log lacks %s", want)
		}
	})
}

func TestModuleThatDoesNotLoadIsNotUsed(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	nginx := filepath.Join(root, "usr", "sbin", "nginx")
	writeFile(t, nginx, fmt.Sprintf("#!/bin/sh\n[ \"$1\" != -V ] || exec echo --modules-path=/modules\nexec %q \"$@\"\n", testenv.Program(t, "nginx")))
	writeFile(t, filepath.Join(root, "modules", "ngx_http_lua_module.so"), "damaged")
	if err := os.Chmod(nginx, 0o755); err != nil {
		t.Fatal(err)
	}
	// A new file cannot be run while a child that another test has forked still has it open.
	testenv.Eventually(t, func() error {
		d, err := New(filedriver.Config{Binary: nginx, Addr: "127.0.0.1:8000", Dir: t.TempDir()}, slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		if d.balancer != nil || !strings.Contains(d.noBalancer.Error(), "dlopen()") {
			return fmt.Errorf("the reason not to use the module is %w", d.noBalancer)
		}
		return nil
	})
}

func TestChangesOfNodesCostNoReload(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	sorry := withSnippet(service("sorry", "/sorry", b), serverSnippetOption, "error_page 503 = /sorry;")
	r.Start(service("app", "/app"), withDomain(sorry, "sorry.test"))
	version := readFile(t, filepath.Join(r.Dir, versionFile))

	for _, nodes := range [][]*backend.Backend{{a}, {a, b}, {b}} {
		r.Put(service("app", "/app", nodes...))
		var names []string
		for _, node := range nodes {
			names = append(names, node.Name)
		}
		r.Expect("/app", names...)
	}
	r.Put(service("app", "/app"))
	r.Expect("/app", "503")
	if got := r.Call("/app", backend.Post(strings.Repeat("long", 1<<16))).From(); got != "503" {
		t.Errorf("with no nodes, a long POST is answered by %s", got)
	}
	if got := r.Call("/app", backend.Host("sorry.test")).From(); got != "b" {
		t.Errorf("with no nodes, a host with an error page is answered by %s", got)
	}
	r.expectReloads(0)
	if readFile(t, filepath.Join(r.Dir, versionFile)) != version {
		t.Error("nginx's files were checked")
	}
}

func TestNginxServesTheLatestNodesWithoutTheAgent(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	a, b, c := backend.Start(t, "a"), backend.Start(t, "b"), backend.Start(t, "c")
	r.Start(service("app", "/app", a), service("later", "/later", a))
	r.Put(service("app", "/app", b), service("later", "/later", b))
	r.Apply(driver.Change{Put: all(service("later", "/later", c)), SkipReload: true})
	r.abandon()
	r.Expect("/later", "b")

	r.reloadByHand()
	r.Expect("/app", "b")
	r.Expect("/later", "c")

	r.Stop()
	nginx, err := process.Start(r.Dir, r.Driver.(*Driver).nginx.(*managed).argv("live"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(nginx.Kill)
	r.awaitApp("b")
	r.Expect("/later", "c")
}

func TestOldWorkersPickFromTheLatestNodes(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	old, fresh := backend.Start(t, "old"), backend.Start(t, "new")
	r.Start(service("app", "/app", old), service("gone", "/gone", old))
	clients := map[string]net.Conn{}
	for _, path := range []string{"/app", "/gone"} {
		conn, err := net.Dial("tcp", r.Addr)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		fmt.Fprintf(conn, "GET %s HTTP/1.0\r\n", path)
		clients[path] = conn
	}
	// Connections are accepted in order.
	r.Expect("/other", "404")

	r.Apply(driver.Change{Put: all(service("app", "/app", fresh)), Remove: []string{"gone"}})
	r.Await(r.Drained(old), "a drain beside calls that have no node yet")
	for path, want := range map[string]string{"/app": "HTTP/1.1 200", "/gone": "HTTP/1.1 503"} {
		fmt.Fprint(clients[path], "\r\n")
		if answer, _ := io.ReadAll(clients[path]); !strings.HasPrefix(string(answer), want) || old.Calls() > 0 {
			t.Errorf("%s gave %.40q, and the removed node has had %d calls", path, answer, old.Calls())
		}
	}
}

func TestCountsFollowEveryCall(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	a, guard, dropper := backend.Start(t, "a"), backend.Start(t, "guard"), startDropper(t)
	redirected := withSnippet(service("redirected", "/redirected"), locationSnippetOption, "error_page 502 = /app;")
	redirected.Upstreams = append(redirected.Upstreams, drivertest.Upstream(dropper.addr))
	r.Start(
		service("app", "/app", a), withDeadNodes(t, service("retried", "/retried", a), 2), redirected,
		service("guard", "/guard", guard), withSnippet(service("guarded", "/guarded", a), locationSnippetOption, "mirror /guard;"),
	)

	for _, path := range []string{"/app", "/retried", "/redirected"} {
		call := a.Hold(t, r.URL(path))
		r.awaitCounts(map[string]int{a.Addr: 1})
		finish(t, call)
		r.awaitCounts(map[string]int{})
	}
	socket := backend.DialSocket(t, r.URL("/app"))
	r.Apply(driver.Change{ForceReload: true})
	r.Expect("/guarded", "a")
	r.awaitCounts(map[string]int{a.Addr: 1})
	if guard.Calls() == 0 {
		t.Error("no subrequest was made")
	}
	socket.Close()
	r.awaitCounts(map[string]int{})

	a.SetDelay(testenv.Patience)
	leaving, err := net.Dial("tcp", r.Addr)
	if err != nil {
		t.Fatal(err)
	}
	fmt.Fprint(leaving, "GET /app HTTP/1.0\r\n\r\n")
	r.awaitCounts(map[string]int{a.Addr: 1})
	_ = leaving.Close()
	r.awaitCounts(map[string]int{})
}

func TestKilledWorkerHoldsUpNoDrain(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	old, fresh := backend.Start(t, "old"), backend.Start(t, "new")
	r.Start(service("app", "/app", old))
	backend.DialSocket(t, r.URL("/app"))
	r.Apply(driver.Change{ForceReload: true})
	backend.DialSocket(t, r.URL("/app"))
	r.Put(service("app", "/app", fresh))
	drained := r.Drained(old)
	if got := r.Driver.(driver.CallCounter).OpenCalls(old.Addr); got != 2 {
		t.Errorf("%d calls are open, want 2", got)
	}

	for _, kind := range []func(int) bool{isActive, isOld} {
		r.ExpectPending(drained, "the drain of a node with a WebSocket open")
		workers, _ := childrenThat(kind, r.master())
		for _, pid := range workers {
			// An old worker with no call may have exited.
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
	}
	r.Await(drained, "the drain")
	r.Expect("/app", "new")
}

func TestOnlyAServiceWithAnUpstreamSnippetReloads(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	a, b, c := backend.Start(t, "a"), backend.Start(t, "b"), backend.Start(t, "c")
	own := func(node *backend.Backend) driver.Service {
		return withSnippet(service("own", "/own", node), upstreamSnippetOption, "least_conn;")
	}
	r.Start(own(c), service("app", "/app", c))
	r.Put(service("app", "/app", b))
	r.expectReloads(0)
	r.Put(own(a))
	r.expectReloads(1)

	// The balancer does not count this call, since its worker has the snippet.
	call := a.Hold(t, r.URL("/own"))
	r.Put(service("own", "/own", a))
	r.Put(service("own", "/own", b))
	r.expectReloads(2)
	drained := r.Drained(a)
	r.ExpectPending(drained, "the drain of a node with a call open")
	finish(t, call)
	r.Await(drained, "the drain")

	r.expectRefusal(all(withSnippet(service("own", "/own", b), locationSnippetOption, "log_by_lua_block { }")), driver.StepRender, "own", "log_by_lua")
}

func TestRunningNginxGainsAndLosesTheModule(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	old, fresh := backend.Start(t, "old"), backend.Start(t, "new")
	r.Start(service("app", "/app", old))
	master := r.master()
	for _, r.way = range []way{withLua, byReloads} {
		call := old.Hold(t, r.URL("/app"))
		r.abandon()
		r.Start(service("app", "/app", old))
		r.Put(service("app", "/app", fresh))
		drained := r.Drained(old)
		r.ExpectPending(drained, "the drain of a node with a call from before the restart")
		finish(t, call)
		r.Await(drained, "the drain")
		old, fresh = fresh, old
	}
	if now := r.master(); now != master {
		t.Errorf("nginx was process %d, and is %d", master, now)
	}
}

func TestChangeThatTheBalancerCannotTakeIsLoadedByAReload(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(service("app", "/app", a))
	r.locked(func(d *Driver) { d.balancer.client = lua.NewClient(t.TempDir()) })
	r.Put(service("app", "/app", b))
	r.Expect("/app", "b")
	r.expectReloads(1)
	drained := r.Drained(a)
	r.ExpectPending(drained, "the drain of a node that old workers were not told of")

	r.locked(func(d *Driver) { d.balancer.client = lua.NewClient(r.Dir) })
	r.Await(drained, "the drain")
}

func TestLostSocketIsMadeAgain(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(service("app", "/app", a))
	if info, err := os.Stat(filepath.Join(r.Dir, "control")); err != nil || info.Mode().Perm() != 0o700 {
		t.Fatalf("the socket's folder is not private: %v, %v", info, err)
	}
	if err := os.RemoveAll(filepath.Join(r.Dir, "control")); err != nil {
		t.Fatal(err)
	}
	r.Put(service("app", "/app", b))
	r.Await(r.Drained(a), "the drain")
	r.Expect("/app", "b")
}

func TestHealthFactorsLapseWithoutTheAgent(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	sick, well := backend.Start(t, "sick"), backend.Start(t, "well")
	r.Start(service("app", "/app", sick, well))
	r.avoid("app", sick, well)
	r.awaitApp("well")
	r.abandon()
	testenv.Eventually(t, func() error { return r.checkShare("/app", sick, 0.5) })
	r.expectReloads(0)
}

func TestNginxStartsWhereItCannotLogCalls(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	if err := os.Mkdir(filepath.Join(r.Dir, outcomeLogName), 0o755); err != nil {
		t.Fatal(err)
	}
	r.Start(service("app", "/app", backend.Start(t, "a")))
	r.Expect("/app", "a")
	if can := r.Driver.Capabilities(); can.ReportsOutcomes || can.FollowsWeights || r.timesLogged("nginx reports no outcomes") != 1 {
		t.Errorf("the capabilities are %+v", can)
	}
}

func TestSettingsDecideWhatIsReportedAndFollowed(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		t.Parallel()
		for _, c := range []struct {
			cfg              filedriver.Config
			reports, follows bool
		}{
			{filedriver.Config{}, true, w.usesLua()},
			{filedriver.Config{Weights: true}, true, true},
			{filedriver.Config{NoWeights: true}, false, false},
		} {
			d := w.factory(c.cfg, io.Discard)(t, "127.0.0.1:8000", t.TempDir())
			if can := d.Capabilities(); can.ReportsOutcomes != c.reports || can.FollowsWeights != c.follows {
				t.Errorf("%+v gives %+v", c.cfg, can)
			}
		}
	})
}

func TestWeightsThatNeedAReloadAreFollowedOnlyIfAskedFor(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	sick, well := backend.Start(t, "sick"), backend.Start(t, "well")
	r.Start(withSnippet(service("app", "/app", sick, well), upstreamSnippetOption, "keepalive 2;"))
	r.Adaptive().Follow("app", events.Weights{Nodes: []events.NodeWeight{{Upstream: sick.Addr}, {Upstream: well.Addr, Weight: 1}}}, 0)
	r.locked(func(d *Driver) {
		if d.applyHealth(t.Context()); len(d.debouncer.wantedSince) > 0 {
			t.Errorf("a reload is planned for %v", d.debouncer.wantedSince)
		}
	})
}
