package e2e

import (
	"io/fs"
	"maps"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// appFiles returns the contents of the files of the service app, by path.
func (s *systemProxy) appFiles() map[string]string {
	files := map[string]string{}
	err := filepath.WalkDir(s.path("conf.d"), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && strings.HasPrefix(entry.Name(), "app.") {
			files[path] = contentOf(s.t, path)
		}
		return err
	})
	if err != nil {
		s.t.Fatal(err)
	}
	return files
}

func TestARevertPutsBackTheFilesThatWereTakenOver(t *testing.T) {
	t.Parallel()
	for driver, c := range map[string]struct {
		start           func(*testing.T) *systemProxy
		setting, handle string
	}{
		"nginx":   {startSystemNginx, "BALLAST_PROXY_PID_FILE=", "nginx.pid"},
		"haproxy": {startSystemHAProxy, "BALLAST_PROXY_SOCKET=", "master.sock"},
	} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			system, node, app := c.start(t), backend.Start(t, "node"), api.Service("app")
			settings := []string{"BALLAST_DRIVER=" + driver, c.setting + system.path(c.handle), "BALLAST_APPLY_ATTEMPTS=1"}
			// To an agent with another data folder, these files are as foreign as Baragon's.
			earlier := system.serve(settings...)
			earlier.Succeeds(api.Add("add", app, node.Addr))
			earlier.stop()
			const mark = "# written by Baragon\n"
			for path, content := range system.appFiles() {
				putFile(t, path, mark+content)
			}
			originals := system.appFiles()
			serve := system.serve(settings...)
			isAsItWas := func() {
				t.Helper()
				serve.expect("/app", "node")
				if got := system.appFiles(); !maps.Equal(got, originals) {
					t.Fatalf("the files are %q, want %q", got, originals)
				}
			}

			proxy := newScriptedProxy(t)
			other := serve.join("agent", proxy.settings("BALLAST_AGENT_ID=other")...)
			heal := proxy.makeReloads("fail")
			serve.Ends(api.Add("failed", app, node.Addr), lbr.Failed, "agent default/other")
			isAsItWas()
			heal()

			other.signal(syscall.SIGSTOP)
			serve.Post(api.Add("canceled", app, node.Addr))
			serve.waitsFor("canceled", "Waiting for agent default/other to answer")
			if maps.Equal(system.appFiles(), originals) {
				t.Fatal("the files were not taken over")
			}
			serve.kill()
			serve.start()
			serve.Cancel("canceled")
			other.signal(syscall.SIGCONT)
			api.Check(t, serve.Await("canceled"), lbr.Canceled, "CANCEL OK")
			isAsItWas()
			serve.stop()
			serve.start()
			isAsItWas()

			serve.Succeeds(api.Add("kept", app, node.Addr), api.Delete("delete", app))
			serve.expect("/app", "404")
		})
	}
}
