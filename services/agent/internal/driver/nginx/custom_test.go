package nginx

import (
	"fmt"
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
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// userTemplates is the templates of a Baragon agent's file. The one named even-only is valid only with even weights.
const userTemplates = `
templates:
  - filename: proxy/%s.conf
    template: &proxy |
      # Rendered at {{timestamp}}
      location {{{service.serviceBasePath}}} {
        {{#if upstreams}}
        proxy_pass http://pool_{{{service.serviceId}}};
        proxy_set_header X-Seen "{{agentProperties.agentId}} {{agentProperties.ec2.availabilityZone}} {{{service.options.label}}}";
        {{/if}}
        {{#each service.options.nginxExtraLocationConfigs}}{{{.}}}{{/each}}
      }
    namedTemplates:
      even-only: *proxy
      teapot: "location {{{service.serviceBasePath}}} { return 418; }"
      own-port: "server { listen {{service.options.listen}}; return 202; }"
  - filename: upstreams/%s.conf
    template: |
      {{#if upstreams}}
      upstream pool_{{{service.serviceId}}} { {{#each upstreams}}server {{{upstream}}} weight={{weight}}; {{/each}} }
      {{/if}}
    namedTemplates:
      even-only: |
        upstream pool_{{{service.serviceId}}} {
          {{#each upstreams}}server {{{upstream}}} {{#ifEqual weight 100}}{{else}}nonsense{{/ifEqual}};{{/each}}
        }
`

// loadUserFile returns a Baragon agent's file with these further lines under loadBalancerConfig.
func loadUserFile(t *testing.T, lines ...string) *baragon.Config {
	t.Helper()
	path := filepath.Join(t.TempDir(), "agent.yaml")
	writeFile(t, path, "loadBalancerConfig:\n  name: default\n  "+strings.Join(lines, "\n  ")+userTemplates)
	cfg, err := baragon.Load(path)
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestUserTemplates(t *testing.T) {
	dns := &nameServer{}
	dns.names.Store("node.invalid", true)
	r := byReloads.newRig(t, filedriver.Config{Baragon: loadUserFile(t), Settings: template.Settings{Rack: "east", AgentID: "lb-1", Resolver: dns}})
	a, b, ownPort := backend.Start(t, "a"), backend.Start(t, "b"), testenv.FreeAddr(t)
	app := withOptions(withHost(service("app", "/app"), "node.invalid", a), lbr.Options{"label": "blue"})
	r.Start(app, withDomain(service("shop", "/app", b), "shop.test"), withTemplate(service("teapot", "/teapot"), "teapot"),
		withOptions(withTemplate(service("port", "/port"), "own-port"), lbr.Options{"listen": ownPort}))

	if answer := r.Call("/app"); answer.From() != "a" || answer.Received.Header.Get("X-Seen") != "lb-1 east blue" {
		t.Errorf("the answer is %+v", answer)
	}
	if got := r.Call("/app", backend.Host("shop.test")).From(); got != "b" {
		t.Errorf("shop.test is answered by %s", got)
	}
	r.Expect("/teapot", "418")
	backend.Expect(t, "http://"+ownPort, "202")

	r.Put(app)
	r.expectRefusal(all(withTemplate(app, "streaming")), driver.StepTemplate, "app", "streaming")
	r.expectRefusal(all(withOptions(app, lbr.Options{"label": `"; return 418; #`})), driver.StepRender, "app", "agent.yaml:", "cannot be printed")
	r.expectRefusal(all(withSnippet(app, locationSnippetOption, "no_such_thing on;")), driver.StepCheck, "app", "no_such_thing")
	r.expectReloads(0)
}

// systemNginx is an nginx that the test runs, as an init system would.
type systemNginx struct {
	dir, addr string
	// command is the start of a command line that addresses this nginx.
	command string
}

func startSystemNginx(t *testing.T, httpLines string) systemNginx {
	t.Helper()
	s := systemNginx{dir: t.TempDir(), addr: testenv.FreeAddr(t)}
	argv := []string{testenv.Program(t, "nginx"), "-e", "stderr", "-p", s.dir, "-c", "nginx.conf"}
	s.command = "'" + strings.Join(argv, "' '") + "'"
	writeFile(t, filepath.Join(s.dir, "nginx.conf"), fmt.Sprintf(`
		daemon off; pid nginx.pid; error_log stderr; events {}
		http {
			client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; scgi_temp_path temp; uwsgi_temp_path temp;
			%s
			include conf.d/upstreams/*.conf;
			server { listen %s; include conf.d/proxy/*.conf; location / { return 404; } }
		}`, httpLines, s.addr))
	process, err := process.Start(s.dir, argv)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(process.Kill)
	testenv.Eventually(t, func() error { return backend.AnsweredBy("http://"+s.addr, []string{"404"}) })
	return s
}

// attach gives a rig drivers for the system's nginx.
func (s systemNginx) attach(r *rig, cfg filedriver.Config) {
	cfg.AttachTo = filepath.Join(s.dir, "nginx.pid")
	cfg.Baragon = loadUserFile(r.t,
		fmt.Sprintf("rootPath: %q", filepath.Join(s.dir, "conf.d")),
		fmt.Sprintf("checkConfigCommand: %q", s.command+" -t"),
		fmt.Sprintf("reloadConfigCommand: %q", s.command+" -s reload"),
	)
	r.cfg, r.Addr = cfg, s.addr
}

func TestAttachingToASystemNginx(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	system := startSystemNginx(t, "access_log off;")
	system.attach(r, filedriver.Config{RepairInterval: testRepairInterval})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	foreign, ours := filepath.Join(system.dir, "conf.d", "proxy", "foreign.conf"), filepath.Join(system.dir, "conf.d", "proxy", "app.conf")
	writeFile(t, foreign, "location /foreign { return 418; }")
	r.Start(service("app", "/app", a), service("chat", "/chat", b), service("dropped", "/dropped", b))
	r.Expect("/app", "a")
	r.expectReloads(1)

	r.expectRefusal(all(service("foreign", "/mine", a)), driver.StepRender, "foreign", "Ballast did not write it")
	r.expectRefusal(all(withSnippet(service("app", "/app", b), locationSnippetOption, "no_such_thing on;")), driver.StepCheck, "app", "no_such_thing")

	call, longCall := a.Hold(t, r.URL("/app")), b.Hold(t, r.URL("/chat"))
	r.Put(service("app", "/app", b))
	r.Expect("/app", "b")
	drained := r.Drained(a)
	r.ExpectPending(drained, "the drain of a node with a call open")
	if err := call.Finish(); err != nil {
		t.Error(err)
	}
	r.Await(drained, "a drain beside another service's long call")

	want := readFile(t, ours)
	if err := os.Remove(ours); err != nil {
		t.Fatal(err)
	}
	awaitContent(t, ours, want)

	r.Stop()
	r.Expect("/app", "b")
	r.Start(service("app", "/app", b), service("chat", "/chat", b))
	r.Expect("/dropped", "404")
	r.Expect("/foreign", "418")
	if err := longCall.Finish(); err != nil {
		t.Error(err)
	}
}

func TestTakingOverFilesWithHostNames(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	system, dns, a := startSystemNginx(t, "access_log off;"), &nameServer{}, backend.Start(t, "a")
	dns.names.Store("localhost", true)
	system.attach(r, filedriver.Config{Settings: template.Settings{Resolver: dns}})
	named := func(id string) driver.Service { return withHost(service(id, "/"+id), "localhost", a) }
	fileOf := func(id string) string { return filepath.Join(system.dir, "conf.d", "upstreams", id+".conf") }
	original := func(id string) string {
		return fmt.Sprintf("upstream pool_%s { server %s weight=100; }\n", id, named(id).Upstreams[0].Address)
	}
	for _, id := range []string{"at-start", "later", "refused"} {
		writeFile(t, fileOf(id), original(id))
	}
	r.Start(named("at-start"))
	r.Put(named("later"))
	for _, id := range []string{"at-start", "later"} {
		r.Expect("/"+id, "a")
		if got := readFile(t, fileOf(id)); !strings.Contains(got, a.Addr) {
			t.Errorf("the file has no address: %s", got)
		}
	}

	r.expectRefusal(all(withSnippet(named("refused"), locationSnippetOption, "no_such_thing on;")), driver.StepCheck, "refused")
	r.expectRefusal(all(withHost(service("refused", "/refused"), "localhost", backend.Start(t, "b"))), driver.StepRender, "refused", "Ballast did not write it")
	r.Stop()
	r.Start()
	if got := readFile(t, fileOf("refused")); got != original("refused") {
		t.Errorf("after a refusal and a restart, the file holds %q", got)
	}
}

func TestReloadCommandThatOnlyExitsZeroIsAnError(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	system := startSystemNginx(t, "access_log off;")
	system.attach(r, filedriver.Config{})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(service("app", "/app", a))

	// The timeout must be long for a command that works, and short for a wait that fails.
	file := r.cfg.Baragon
	command, timeout := file.ReloadCommand, file.CommandTimeout
	r.locked(func(*Driver) { file.ReloadCommand, file.CommandTimeout = []string{"true"}, time.Second })
	refusal := r.Refused(driver.Change{Put: all(service("app", "/app", b)), SkipCheck: true})
	if refusal.Step != driver.StepReload || !strings.Contains(refusal.Error(), "had not replaced its workers") {
		t.Errorf("got %v", refusal)
	}

	r.locked(func(*Driver) { file.ReloadCommand, file.CommandTimeout = command, timeout })
	r.Put(service("later", "/later", b))
	r.Expect("/app", "a")
}

func TestAttachingNeedsARunningNginx(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	system := systemNginx{dir: t.TempDir(), command: "true"}
	system.attach(r, filedriver.Config{})
	start := func() error {
		_, err := r.newDriver(t, "", r.Dir).Start(t.Context(), nil)
		return err
	}
	if err := start(); err == nil || !strings.Contains(err.Error(), "does not seem to be running") {
		t.Errorf("with no pid file, Start gave %v", err)
	}
	writeFile(t, r.cfg.AttachTo, fmt.Sprintln(os.Getpid()))
	if err := start(); err == nil || !strings.Contains(err.Error(), "does not hold the id of an nginx master") {
		t.Errorf("with another program's id, Start gave %v", err)
	}
}
