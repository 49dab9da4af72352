package haproxy

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

const userTemplates = `
templates:
  - filename: "%s.cfg"
    template: |
      # Written at {{timestamp}}
      {{#if upstreams}}
      backend {{service.serviceId}}
        http-request set-header X-Template default
        {{#each service.options.haproxyConfigs}}
        {{{.}}}
        {{/each}}
        {{#each upstreams}}
        server {{upstream}} {{upstream}} weight {{weight}} check # {{requestId}}
        {{/each}}
      {{/if}}
    namedTemplates:
      listen: |
        listen {{service.serviceId}}
          bind {{service.options.bind}}
          {{#each upstreams}}
          server server{{@index}} {{upstream}}
          {{/each}}
      own-defaults: |
        defaults
          mode http
          timeout connect 4s
          timeout server 1m
        backend {{service.serviceId}}
          {{#each upstreams}}
          server {{upstream}} {{upstream}}
          {{/each}}
`

// userConfig loads the user's templates, with more keys for loadBalancerConfig.
func userConfig(t *testing.T, keys ...string) *baragon.Config {
	t.Helper()
	path := filepath.Join(t.TempDir(), "agent.yaml")
	writeFile(t, path, "loadBalancerConfig:\n  name: default\n  "+strings.Join(keys, "\n  ")+userTemplates)
	cfg, err := baragon.Load(path)
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func withOptions(service driver.Service, templateName string, options lbr.Options) driver.Service {
	service.Definition.TemplateName, service.Definition.Options = templateName, options
	return service
}

func withSnippet(service driver.Service, line string) driver.Service {
	return withOptions(service, "", lbr.Options{"haproxyConfigs": []string{line}})
}

func TestUserTemplates(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{Baragon: userConfig(t)}), backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(drivertest.Service("app", "/app", a), drivertest.Service("empty", "/empty"))
	if got := r.Call("/app").Received.Header.Get("X-Template"); got != "default" {
		t.Errorf("the node received X-Template: %q, want the template's", got)
	}
	r.Expect("/empty", "503")

	call := a.Hold(t, r.URL("/app"))
	r.Put(drivertest.Service("app", "/app", b))
	r.Put(drivertest.Service("app", "/app", b))
	r.Expect("/app", "b")
	r.expectReloads(0)
	drained := r.Drained(a)
	r.ExpectPending(drained, "the drain of a node with a call open")
	finish(t, call)
	r.Await(drained, "the drain")

	// Only its health check can leave the service with no node, since a failed call would get 502.
	b.Kill()
	testenv.Eventually(t, func() error {
		if got := r.Call("/app").From(); got != "503" {
			return fmt.Errorf("got %s from a service whose added node is down", got)
		}
		return nil
	})
}

func TestBrokenSnippetFailsOnlyItsService(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{Baragon: userConfig(t)}), backend.Start(t, "a")
	good, bad := drivertest.Service("good", "/good", a), withSnippet(drivertest.Service("bad", "/bad", a), "nonsense")
	if refused := r.TryStart(good, bad); len(refused) != 1 || refused["bad"] == nil {
		t.Fatalf("Start refused %v, want only bad", refused)
	}
	// Others come before and after it in its file.
	burst := []driver.Service{drivertest.Service("new", "/new", a), bad}
	for i := 0; len(burst) < 8; i++ {
		if id := fmt.Sprintf("%c%d", "az"[len(burst)%2], i); shardOf(id) == shardOf("bad") {
			burst = append(burst, drivertest.Service(id, "/"+id, a))
		}
	}
	expectRefusal(t, r.Refused(driver.Change{Put: burst}), driver.StepCheck, "bad", "nonsense")
	r.Expect("/good", "a")
	r.Expect("/new", "404")
}

func TestRuntimeChangeNeverLeavesABrokenFile(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{Baragon: userConfig(t)}), backend.Start(t, "a"), backend.Start(t, "b")
	app := withSnippet(drivertest.Service("app", "/app", a, b), "use-server "+a.Addr+" if TRUE")
	r.Start(app)
	expectRefusal(t, r.Refused(driver.Change{Put: []driver.Service{withUpstreams(app, b.Addr)}}), driver.StepCheck, "", "unable to find server")
	r.Expect("/app", "a")
}

func TestServerWithAClientsOwnConnectionIsNotDeleted(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{Baragon: userConfig(t), RepairInterval: filedriver.TickInterval}), backend.Start(t, "a")
	app := withSnippet(drivertest.Service("app", "/app", a), "http-reuse never")
	r.Start(app)
	client := r.connect()
	callApp(t, client)
	r.Put(withUpstreams(app, backend.Start(t, "b").Addr))
	r.Await(r.Drained(a), "the drain")

	if err := r.driver().workers.deleteRemoved(t.Context()); err != nil {
		t.Fatal(err)
	}
	// From 3.3 on, HAProxy closes that connection itself when the server is disabled.
	if !r.processes().version.atLeast(version{3, 3}) {
		r.awaitServers("app", 2)
		_ = client.Close()
	}
	r.awaitServers("app", 1)
}

func TestTemplatesWithTheirOwnPorts(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{Baragon: userConfig(t)}), backend.Start(t, "a"), backend.Start(t, "b")
	listen := func(id, addr string, backends ...*backend.Backend) driver.Service {
		return withOptions(drivertest.Service(id, "/"+id, backends...), "listen", lbr.Options{"bind": addr})
	}
	addr := testenv.FreeAddr(t)
	r.Start()
	r.Put(listen("app", addr, a, b))
	backend.Expect(t, "http://"+addr, "a", "b")

	// The servers are numbered afresh, so b takes the name that a had.
	r.Put(listen("app", addr, a))
	call := a.Hold(t, "http://"+addr)
	r.Put(listen("app", addr, b))
	backend.Expect(t, "http://"+addr, "b")
	drained := r.Drained(a)
	r.ExpectPending(drained, "the drain of a node with a call open")
	finish(t, call)
	r.Await(drained, "the drain")

	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	expectRefusal(t, r.Refused(driver.Change{Put: []driver.Service{listen("late", taken.Addr().String(), a)}}), driver.StepCheck, "late", "in use")
	expectRefusal(t, r.Refused(driver.Change{Put: []driver.Service{listen("late", addr, a)}}), driver.StepCheck, "late", `belongs to the service "app"`)
	r.expectReloads(2)

	r.Apply(driver.Change{Put: []driver.Service{listen("next", addr, a)}, Remove: []string{"app"}})
	backend.Expect(t, "http://"+addr, "a")
}

// system is an HAProxy that someone else runs, which routes each call to the backend that its path names.
type system struct {
	*rig
	// root is the folder that it reads, and script what the reload command runs.
	root, script string
}

func startSystem(t *testing.T) *system {
	t.Helper()
	dir, binary := t.TempDir(), testenv.Program(t, "haproxy")
	s := &system{root: filepath.Join(dir, "conf.d"), script: filepath.Join(dir, "reload")}
	if err := os.Mkdir(s.root, 0o700); err != nil {
		t.Fatal(err)
	}
	s.rig = newRig(t, filedriver.Config{AttachTo: filepath.Join(dir, "master.sock"), RepairInterval: filedriver.TickInterval, Baragon: userConfig(t,
		"rootPath: "+s.root,
		fmt.Sprintf("checkConfigCommand: %s -c -f %s/haproxy.cfg -f %s", binary, dir, s.root),
		"reloadConfigCommand: sh "+s.script,
		fmt.Sprint("commandTimeoutMs: ", testenv.Patience.Milliseconds()),
	)})
	writeFile(t, filepath.Join(dir, "haproxy.cfg"), `defaults
  mode http
  timeout client 1m
  timeout connect 4s
  timeout server 1m
frontend main
  bind `+s.Addr+`
  use_backend %[path,word(1,/)]
`)
	process, err := process.Start(dir, []string{binary, "-W", "-S", "unix@master.sock", "-f", "haproxy.cfg", "-f", "conf.d"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(process.Kill)
	writeFile(t, s.script, fmt.Sprintln("kill -USR2", process.PID()))
	testenv.Eventually(t, func() error {
		_, err := master{filepath.Join(dir, "master.sock")}.processes(t.Context())
		return err
	})
	return s
}

func TestAttached(t *testing.T) {
	t.Parallel()
	s, a, b := startSystem(t), backend.Start(t, "a"), backend.Start(t, "b")
	foreign := "backend foreign\n  server a " + a.Addr + "\n"
	writeFile(t, filepath.Join(s.root, "foreign.cfg"), foreign)
	own := withOptions(drivertest.Service("own", "/own", a), "own-defaults", nil)
	s.Start(drivertest.Service("app", "/app", a, b), own)
	s.Expect("/app", "a", "b")
	s.expectReloads(1)

	s.Put(drivertest.Service("app", "/app", a), withUpstreams(own, b.Addr))
	s.Expect("/app", "a")
	s.Expect("/own", "b")
	s.expectReloads(1)

	// The system's defaults may hold options that a server added at run time would lack.
	call := a.Hold(t, s.URL("/app"))
	s.Put(drivertest.Service("app", "/app", b))
	s.Expect("/app", "b")
	s.expectReloads(2)
	drained := s.Drained(a)
	s.ExpectPending(drained, "the drain of a node with a call open")
	finish(t, call)
	s.Await(drained, "the drain")

	expectRefusal(t, s.Refused(driver.Change{Put: []driver.Service{drivertest.Service("foreign", "/foreign", b)}}), driver.StepRender, "foreign", "did not write it")
	s.Stop()
	s.Expect("/app", "b")
	if content, _ := os.ReadFile(filepath.Join(s.root, "foreign.cfg")); string(content) != foreign {
		t.Errorf("a foreign file now holds %q", content)
	}
}

func TestReloadThatHasNoEffectIsAnError(t *testing.T) {
	t.Parallel()
	s, a := startSystem(t), backend.Start(t, "a")
	s.Start(drivertest.Service("app", "/app", a))
	s.abandon() // so that no repair hides what the command does
	reload, err := os.ReadFile(s.script)
	if err != nil {
		t.Fatal(err)
	}
	added := filepath.Join(s.root, "added.cfg")
	expectFailure := func(script, cause string) {
		t.Helper()
		// The script is for the change alone, and not for the reload that takes it back.
		writeFile(t, s.script, fmt.Sprintf("if test -e %s; then %s\nelse %sfi\n", added, script, reload))
		change := driver.Change{Put: []driver.Service{drivertest.Service("added", "/added", a)}, SkipCheck: true}
		expectRefusal(t, s.Refused(change), driver.StepReload, "", cause)
		s.Expect("/app", "a")
		s.Expect("/added", "503")
	}
	expectFailure(fmt.Sprintf("echo nonsense >> %s; %s", added, reload), "did not load its files")
	expectFailure(fmt.Sprintf("rm %s; %s", added, reload), "lacks the server added/")
	s.driver().Baragon.CommandTimeout = 2 * time.Second
	expectFailure("true", "had not replaced its worker")
}
