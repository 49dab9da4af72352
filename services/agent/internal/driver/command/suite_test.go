package command

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

const nginxConf = `
daemon off; pid nginx.pid; error_log stderr; events {}
http {
	access_log off;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; scgi_temp_path temp; uwsgi_temp_path temp;
	proxy_http_version 1.1;
	proxy_buffering off;
	proxy_set_header Host $http_host;
	proxy_set_header Upgrade $http_upgrade;
	proxy_set_header Connection $http_connection;
	proxy_set_header X-Real-IP $remote_addr;
	proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
	proxy_set_header X-Forwarded-Host $http_host;
	proxy_set_header X-Forwarded-Proto $scheme;
	include conf.d/upstreams/*.conf;
	server { listen %s; include conf.d/locations/*.conf; location "" { return 404; } }
}`

const nginxAgentFile = `
loadBalancerConfig:
  name: default
  rootPath: '%[1]s/conf.d'
  checkConfigCommand: "'%[2]s' -e stderr -p '%[1]s' -c nginx.conf -t"
  reloadConfigCommand: "'%[3]s' reload-nginx %[4]d"
templates:
  - filename: locations/%%s.conf
    template: &locations |
      {{#each service.allPaths}}
      location {{{.}}} {
        {{#if upstreams}}
        proxy_pass http://pool_{{serviceIdHash}};
        proxy_read_timeout {{firstOf service.options.nginxProxyReadTimeout 60}};
        {{else}}
        return 503;
        {{/if}}
      }
      {{/each}}
    namedTemplates: {streaming: *locations}
  - filename: upstreams/%%s.conf
    template: &upstreams |
      {{#if upstreams}}
      upstream pool_{{serviceIdHash}} { {{#each upstreams}}server {{{resolveHostname this}}}; {{/each}} }
      {{/if}}
    namedTemplates: {streaming: *upstreams}
`

// TestMain makes the test binary the reload command too.
func TestMain(m *testing.M) {
	if len(os.Args) != 3 || os.Args[1] != "reload-nginx" {
		drivertest.Main(m, 4)
		return
	}
	master, err := strconv.Atoi(os.Args[2])
	if err == nil {
		err = reloadNginx(master)
	}
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	syscall.Exit(0) // os.Exit would wait a second under the race detector.
}

// reloadNginx returns once the earlier workers have stopped accepting. The driver takes
// the command's exit as the end of the reload, and the suite expects a change to be live then.
func reloadNginx(master int) error {
	earlier, err := process.Children(master)
	if err != nil {
		return err
	}
	if err := syscall.Kill(master, syscall.SIGHUP); err != nil {
		return err
	}
	accepts := func(pid int) bool {
		title := process.Title(pid)
		return title != "" && !strings.Contains(title, "shutting down")
	}
	return process.Await(context.Background(), func() (bool, error) { return !slices.ContainsFunc(earlier, accepts), nil })
}

// startNginx runs an nginx in home, as an init system would, and writes the agent file for it.
func startNginx(t *testing.T, addr, home string) {
	t.Helper()
	r, binary := &rig{t: t, home: home}, testenv.Program(t, "nginx")
	r.write("nginx.conf", fmt.Sprintf(nginxConf, addr))
	nginx, err := process.Start(home, []string{binary, "-e", "stderr", "-p", home, "-c", "nginx.conf"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(nginx.Kill)
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	r.write("agent.yaml", fmt.Sprintf(nginxAgentFile, home, binary, self, nginx.PID()))
	testenv.Eventually(t, func() error { return backend.AnsweredBy("http://"+addr, []string{"404"}) })
}

func TestDriverSuite(t *testing.T) {
	t.Parallel()
	drivertest.Run(t, func(t *testing.T, addr, dir string) driver.Driver {
		// nginx outlives a driver, so a second driver in the same folder finds it running.
		home := filepath.Join(dir, "system")
		if _, err := os.Stat(home); err != nil {
			startNginx(t, addr, home)
		}
		file, err := baragon.Load(filepath.Join(home, "agent.yaml"))
		if err != nil {
			t.Fatal(err)
		}
		d, err := New(filedriver.Config{Dir: dir, Baragon: file}, testenv.Log(t))
		if err != nil {
			t.Fatal(err)
		}
		return d
	})
}
