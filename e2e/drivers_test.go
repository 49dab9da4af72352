package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// systemProxy is an nginx or HAProxy that the test runs, as an init system would.
type systemProxy struct {
	t         *testing.T
	dir, addr string
	check     string
	// reload is a script that exits with 0, but has no effect on a service named ignored. Its argument is the process id.
	reload string
	// timeout bounds both.
	timeout time.Duration
	// templates is that part of an agent file.
	templates string
	pid       int
}

// documented returns the templates from the first agent file on a page of the manual.
func documented(t *testing.T, page string) string {
	t.Helper()
	_, rest, _ := strings.Cut(contentOf(t, filepath.Join(testenv.Root(), "docs", page)), "\ntemplates:\n")
	templates, _, _ := strings.Cut(rest, "```")
	return templates
}

func startSystemNginx(t *testing.T) *systemProxy {
	s := &systemProxy{t: t, dir: t.TempDir(), addr: testenv.FreeAddr(t), templates: documented(t, "templates.md")}
	// A reload that does nothing costs all of the timeout, and one that works must fit in it on a busy machine.
	s.reload, s.timeout = fmt.Sprintf("test -e '%s' || kill -HUP $1", s.path("conf.d/locations/ignored.conf")), 8*time.Second
	putFile(t, s.path("nginx.conf"), `daemon off; pid nginx.pid; error_log stderr; events {}
		http {
			client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; scgi_temp_path temp; uwsgi_temp_path temp;
			access_log off;
			include conf.d/upstreams/*.conf;
			server { listen `+s.addr+`; include conf.d/locations/*.conf; location / { return 404; } }
		}`)
	argv := []string{testenv.Program(t, "nginx"), "-e", "stderr", "-p", s.dir, "-c", "nginx.conf"}
	s.check = "'" + strings.Join(argv, "' '") + "' -t"
	s.run(argv...)
	return s
}

func startSystemHAProxy(t *testing.T) *systemProxy {
	s := &systemProxy{t: t, dir: t.TempDir(), addr: testenv.FreeAddr(t), templates: documented(t, "haproxy.md")}
	s.reload, s.timeout = fmt.Sprintf("rm -f '%s'; kill -USR2 $1", s.path("conf.d/ignored.cfg")), testenv.Patience
	putFile(t, s.path("conf.d/00-main.cfg"), `defaults
		mode http
		timeout client 1m
		timeout connect 4s
		timeout server 1m
	frontend main
		bind `+s.addr+`
		use_backend %[path,word(1,/)]
		default_backend unknown
	backend unknown
		http-request return status 404
`)
	program := testenv.Program(t, "haproxy")
	s.check = fmt.Sprintf("'%s' -c -f '%s'", program, s.path("conf.d"))
	s.run(program, "-W", "-S", "unix@master.sock", "-f", "conf.d")
	return s
}

func (s *systemProxy) run(argv ...string) {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir, cmd.SysProcAttr = s.dir, &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	s.pid = cmd.Process.Pid
	s.t.Cleanup(func() {
		_ = syscall.Kill(-s.pid, syscall.SIGKILL)
		_ = cmd.Wait()
	})
	testenv.Eventually(s.t, func() error { return backend.AnsweredBy("http://"+s.addr, []string{"404"}) })
}

func (s *systemProxy) path(name string) string { return filepath.Join(s.dir, name) }

// serve starts Ballast with an agent file for this proxy.
func (s *systemProxy) serve(settings ...string) *process {
	putFile(s.t, s.path("reload"), s.reload)
	putFile(s.t, s.path("agent.yaml"), fmt.Sprintf(`zookeeper: {quorum: "127.0.0.1:2181"}
loadBalancerConfig:
  name: default
  rootPath: %q
  checkConfigCommand: %q
  reloadConfigCommand: sh '%s' %d
  commandTimeoutMs: %d
templates:
%s`, s.path("conf.d"), s.check, s.path("reload"), s.pid, s.timeout.Milliseconds(), s.templates))
	serve := start(s.t, "serve", append(settings, "BALLAST_BARAGON_CONFIG="+s.path("agent.yaml"))...)
	serve.proxy = s.addr
	return serve
}

func contentOf(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func putFile(t *testing.T, path, content string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

// expectRepair edits a file by hand, and waits for the agent to put it right.
func expectRepair(t *testing.T, path string) {
	t.Helper()
	want := contentOf(t, path)
	putFile(t, path, "# edited by hand\n")
	testenv.Eventually(t, func() error {
		if got := contentOf(t, path); got != want {
			return fmt.Errorf("%s holds %q, want %q", path, got, want)
		}
		return nil
	})
}

func TestABaragonAgentFileDrivesNginxByCommands(t *testing.T) {
	t.Parallel()
	system, node, app := startSystemNginx(t), backend.Start(t, "node"), api.Service("app")
	putFile(t, system.path("conf.d/locations/mine.conf"), "location /mine { return 418; }")
	serve := system.serve("BALLAST_DRIVER=command")
	serve.awaitLog("agent.yaml:1: zookeeper has no effect")

	serve.Ends(api.Add("add", app, node.Addr), lbr.Success, "cannot confirm that the change is live")
	serve.comesTo("/app", "node")

	broken := app
	broken.Options = lbr.Options{"nginxProxyReadTimeout": "soon"}
	serve.Ends(api.Add("broken", broken), lbr.Failed, "InvalidConfigException", "proxy_read_timeout")
	serve.Ends(api.Add("taken", api.Service("mine"), node.Addr), lbr.Failed, "mine.conf exists")
	app.TemplateName = "unknown"
	serve.Ends(api.Add("unknown", app), lbr.Invalid, "MissingTemplateException")
	app.TemplateName = "closed"
	serve.Succeeds(api.Add("close", app))
	serve.comesTo("/app", "410")

	serve.Succeeds(api.Delete("delete", app))
	serve.comesTo("/app", "404")
	serve.expect("/mine", "418")
}

func TestAttachingToASystemProxy(t *testing.T) {
	t.Parallel()
	for driver, c := range map[string]struct {
		start                      func(*testing.T) *systemProxy
		setting, handle, complaint string
	}{
		"nginx":   {startSystemNginx, "BALLAST_PROXY_PID_FILE=", "nginx.pid", "had not replaced its workers"},
		"haproxy": {startSystemHAProxy, "BALLAST_PROXY_SOCKET=", "master.sock", "lacks the server ignored/"},
	} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			system, old, fresh, app := c.start(t), backend.Start(t, "old"), backend.Start(t, "new"), patientService("app")
			serve := system.serve("BALLAST_DRIVER="+driver, c.setting+system.path(c.handle), "BALLAST_APPLY_ATTEMPTS=1", longDrains)
			t.Cleanup(serve.endAll)
			serve.Succeeds(api.Add("add", app, old.Addr))
			serve.expect("/app", "old")

			call := old.Hold(t, serve.url("/app"), backend.Until(t.Context()))
			swap := api.Add("swap", app, fresh.Addr)
			swap.RemoveUpstreams = api.Upstreams(old.Addr)
			serve.Post(swap)
			serve.comesTo("/app", "new")
			serve.upgrade()
			serve.Succeeds(api.Add("upgraded", api.Service("upgraded"), fresh.Addr))
			api.Check(t, serve.Get("swap"), lbr.Waiting)
			if err := call.Finish(); err != nil {
				t.Error(err)
			}
			api.Check(t, serve.Await("swap"), lbr.Success)

			serve.Ends(api.Add("no-effect", api.Service("ignored"), fresh.Addr), lbr.Failed, c.complaint)
			serve.Succeeds(api.Add("later", api.Service("later"), fresh.Addr))
			serve.expect("/ignored", "404")

			serve.stop()
			serve.expect("/later", "new")

			serve.start()
			serve.shows(`agent_proxy_down = 0`)
			if err := syscall.Kill(-system.pid, syscall.SIGKILL); err != nil {
				t.Fatal(err)
			}
			serve.shows(`agent_proxy_down = 1`)
			serve.Expect(http.StatusServiceUnavailable, "the proxy is down", get, "/readyz", nil)
		})
	}
}

func TestImportTakesOverBaragonsFiles(t *testing.T) {
	t.Parallel()
	system, node := startSystemNginx(t), backend.Start(t, "node")
	upstream := strings.Replace(node.Addr, "127.0.0.1", "localhost", 1)
	var states []string
	for id, path := range map[string]string{"versions": `/api/v\d+/x`, "anchored": `^/(one|two)$`} {
		putFile(t, system.path("conf.d/locations/"+id+".conf"),
			fmt.Sprintf("add_header X-%[1]s yes;\nlocation ~ %s {\nproxy_pass http://baragon_%[1]s;\nproxy_read_timeout 60;\n}\n", id, path))
		putFile(t, system.path("conf.d/upstreams/"+id+".conf"), fmt.Sprintf("upstream baragon_%s {\nserver %s weight=100; # task\n}\n", id, upstream))
		states = append(states, fmt.Sprintf(`{"service": {"serviceId": %q, "serviceBasePath": %q, "loadBalancerGroups": ["default"],
			"options": {"nginxLocationModifier": "~", "nginxExtraConfigs": "add_header X-%[1]s yes;"}}, "upstreams": [{"upstream": %[3]q}]}`, id, path, upstream))
	}
	putFile(t, system.path("state.json"), "["+strings.Join(states, ",")+"]")
	serve := system.serve("BALLAST_DRIVER=nginx", "BALLAST_PROXY_PID_FILE="+system.path("nginx.pid"))

	serve.operator().run("import", system.path("state.json")).exits(0, "2 imported")
	serve.expect("/api/v2/x", "node")
	serve.expect("/two", "node")
	serve.expect("/two/more", "404")

	swap := api.Add("swap", serve.State("anchored").Service, backend.Start(t, "new").Addr)
	swap.RemoveUpstreams = api.Upstreams(upstream)
	serve.Succeeds(swap)
	serve.expect("/one", "new")
}

func TestOnlyNginxWithSnippetsServesARegularExpression(t *testing.T) {
	t.Parallel()
	for driver, cause := range map[string]string{"builtin": "matches prefixes", "haproxy": "matches prefixes", "nginx": "BALLAST_NO_SNIPPETS"} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			serve := start(t, "serve", append(useDriver(t, driver), "BALLAST_NO_SNIPPETS=true", "BALLAST_APPLY_ATTEMPTS=1")...)
			serve.Succeeds(api.Add("app", api.Service("app"), backend.Start(t, "app").Addr))
			greedy := api.Service("greedy")
			greedy.BasePath, greedy.Options = "^/", lbr.Options{"nginxLocationModifier": "~"}
			serve.Ends(api.Add("greedy", greedy, backend.Start(t, "greedy").Addr), lbr.Failed, cause)
			serve.expect("/app", "app")
		})
	}
}

func TestAProxyIsKeptAliveInOrderAndAwayFromASickNode(t *testing.T) {
	t.Parallel()
	for driver, files := range map[string]struct{ lock, routes string }{
		"nginx":   {"process.lock", "live/services.conf"},
		"haproxy": {"run/process.lock", "live/routes.map"},
	} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			service, serve := startMoodyService(t), start(t, "serve", append(useDriver(t, driver), "BALLAST_PROXY_WEIGHTS=true")...)
			serve.Succeeds(api.Add("add", api.Service("app"), service.addresses...))
			// A reload closes idle connections, which would fail a call now and then.
			share := callShare(&http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DisableKeepAlives: true}}, serve.url("/app"))
			awaitShare := func(least, most float64) {
				t.Helper()
				testenv.Eventually(t, func() error {
					got, err := share()
					if err == nil && (got < least || got > most) {
						return fmt.Errorf("the first backend has a share of %.2f, want %.2f to %.2f", got, least, most)
					}
					return err
				})
			}

			dir := filepath.Join(serve.dir, "agent", driver)
			pid, err := strconv.Atoi(contentOf(t, filepath.Join(dir, files.lock)))
			if err != nil || pid <= 1 {
				t.Fatalf("the proxy is process %d: %v", pid, err)
			}
			if err := syscall.Kill(-pid, syscall.SIGKILL); err != nil {
				t.Fatal(err)
			}
			serve.awaitLog(driver + " has died")
			awaitShare(0.2, 0.5)
			expectRepair(t, filepath.Join(dir, files.routes))

			service.bad.Store(true)
			keepCalling(t, share)
			awaitShare(0, 0.05)
		})
	}
}

func TestRenderPrintsATemplateOrNamesItsFault(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	request := api.Add("add", api.Service("app"), "127.0.0.1:1", "127.0.0.1:2")
	request.AddUpstreams[0].RackID, request.AddUpstreams[1].RackID = "east", "west"
	putFile(t, filepath.Join(dir, "request.json"), string(api.JSON(request)))
	for source, want := range map[string]struct {
		code   int
		output string
	}{
		"{{#each upstreams}}\n{{.}} {{preferSameRackWeighting ../upstreams .}};\n{{/each}}\n": {0, "127.0.0.1:1 weight=4;\n127.0.0.1:2 backup;\n"},
		"a\n\n{{#if none}}{{shout a}}{{/if}}":                                                 {1, `mine.hbs:3: unknown helper "shout"`},
		"a\n{{/each}}":                                                                        {1, "mine.hbs:2: syntax error"},
	} {
		putFile(t, filepath.Join(dir, "mine.hbs"), source)
		cmd := exec.Command(binary, "render", "mine.hbs", "request.json")
		cmd.Dir, cmd.Env = dir, []string{"BALLAST_RACK=east", "GORACE=atexit_sleep_ms=0"}
		output, _ := cmd.CombinedOutput()
		if code := cmd.ProcessState.ExitCode(); code != want.code || !strings.Contains(string(output), want.output) {
			t.Errorf("%q exited with %d and %q, want %+v", source, code, output, want)
		}
	}

	putFile(t, filepath.Join(dir, "agent.yaml"), "loadBalancerConfig: {name: default}\ntemplates:\n- filename: a\n  template: |\n    a\n    {{shout a}}\n")
	prepare(t, "serve", "BALLAST_BARAGON_CONFIG="+filepath.Join(dir, "agent.yaml")).refuses("agent.yaml:6: unknown helper")
}

func TestARemovalAfterADeletionThatWasNotReloadedHidesNoProxy(t *testing.T) {
	onEachDriver(t, func(t *testing.T, _ string, serve *process) {
		web, old := api.Service("web"), backend.Start(t, "old")
		deletion := api.Delete("delete", web)
		deletion.NoReload = true
		serve.Succeeds(api.Add("add", web, old.Addr), deletion)
		if response := serve.Ends(api.Remove("remove", web, old.Addr), lbr.Success); len(response.Warnings) == 0 {
			serve.expect("/web", "404")
		}
	})
}
