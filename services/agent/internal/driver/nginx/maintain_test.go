package nginx

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

func signal(t *testing.T, pid int, sig syscall.Signal) {
	t.Helper()
	if err := syscall.Kill(pid, sig); err != nil {
		t.Fatal(err)
	}
}

func awaitContent(t *testing.T, path, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got, _ := os.ReadFile(path); string(got) != want {
			return fmt.Errorf("%s holds %q, want %q", path, got, want)
		}
		return nil
	})
}

// abandon leaves nginx running, as a killed agent does.
func (r *rig) abandon() { r.Driver.(*Driver).StopLoops() }

func TestEditsByHandAreUndone(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{RepairInterval: testRepairInterval})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(service("app", "/app", a))
	upstream := filepath.Join(r.Dir, "live", "http", "baragon_app.0.conf")
	foreign := filepath.Join(r.Dir, "live", "http", "foreign.conf")
	original := readFile(t, upstream)
	writeFile(t, foreign, "no_such_thing on;")

	// The edit goes live before the driver can see it.
	r.locked(func(*Driver) {
		writeFile(t, upstream, strings.Replace(original, a.Addr, b.Addr, 1)+"\n")
		signal(t, r.master(), syscall.SIGHUP)
		r.awaitApp("b")
	})
	r.awaitApp("a")

	for _, path := range []string{upstream, filepath.Join(r.Dir, "live", "nginx.conf"), filepath.Join(r.Dir, "staged", "services.conf")} {
		want := readFile(t, path)
		if err := os.Remove(path); err != nil {
			t.Fatal(err)
		}
		awaitContent(t, path, want)
	}
	r.Apply(driver.Change{Remove: []string{"app"}})
	r.Stop()
	r.Start()
	if got := readFile(t, foreign); got != "no_such_thing on;" {
		t.Errorf("a foreign file now holds %q", got)
	}
}

func TestEditByHandDoesNotGoLiveWithAChange(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	a := backend.Start(t, "a")
	r.Start(service("app", "/app", a))
	writeFile(t, filepath.Join(r.Dir, "live", "server", "baragon_app.0.conf"), "location /app { return 418; }")
	writeFile(t, filepath.Join(r.Dir, "staged", "http", "baragon_app.0.conf"), "no_such_thing on;")
	r.Put(service("other", "/other", a))
	r.Expect("/app", "a")
}

func TestLostFolderIsRebuilt(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{Weights: true})
		a := backend.Start(t, "a")
		r.Start(service("app", "/app", a))
		if err := os.Rename(r.Dir, filepath.Join(t.TempDir(), "moved")); err != nil {
			t.Fatal(err)
		}
		r.Put(service("other", "/other", a))
		r.Expect("/other", "a")
		testenv.Eventually(t, func() error {
			r.Expect("/app", "a")
			if r.Adaptive().Outcomes()["app"].Offered == 0 {
				return fmt.Errorf("no outcomes come from %s", r.Dir)
			}
			return nil
		})
	})
}

func TestDeadNginxIsRestarted(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		a, b := backend.Start(t, "a"), backend.Start(t, "b")
		r.Start(service("app", "/app", a))

		// The workers of a master that dies alone still hold the port.
		signal(t, r.master(), syscall.SIGKILL)
		r.awaitLogged("started nginx", 2)
		r.Expect("/app", "a")

		// While the port is taken the restart fails, and is tried again.
		var occupant *backend.Backend
		r.locked(func(d *Driver) {
			d.nginx.(*managed).Kill()
			occupant = backend.StartAt(t, "occupant", r.Addr)
		})
		r.awaitLogged("cannot start nginx", 1)
		occupant.Kill()
		r.awaitLogged("started nginx", 3)
		r.Expect("/app", "a")

		r.Put(service("app", "/app", b))
		r.Expect("/app", "b")
	})
}

func TestNginxOfAKilledAgentIsAdopted(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{})
		a, b := backend.Start(t, "a"), backend.Start(t, "b")
		r.Start(service("app", "/app", a), service("steady", "/steady", b))
		master := r.master()
		call := a.Hold(t, r.URL("/app"))
		load := backend.StartLoad(t, r.URL("/steady"), 2)
		r.abandon()

		r.Start(service("app", "/app", b), service("steady", "/steady", b))
		if now := r.master(); now != master {
			t.Errorf("nginx was process %d, and is %d", master, now)
		}
		r.Expect("/app", "b")
		load.AwaitAnswer(t, "b")
		if err := load.Stop(); err != nil {
			t.Error(err)
		}

		drained := r.Drained(a)
		r.ExpectPending(drained, "the drain of a node with a call from before the restart")
		if err := call.Finish(); err != nil {
			t.Error(err)
		}
		r.Await(drained, "the drain")

		r.Stop()
		if title := process.Title(master); title != "" {
			t.Errorf("%q outlives Stop", title)
		}
	})
}

func TestAdoptedNginxIsRestartedToo(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	app := service("app", "/app", backend.Start(t, "a"))
	r.Start(app)
	r.abandon()
	r.Start(app)
	signal(t, r.master(), syscall.SIGKILL)
	r.awaitLogged("started nginx", 2)
	r.Expect("/app", "a")
}

func TestStartOnATakenPortSaysSo(t *testing.T) {
	t.Parallel()
	d := byReloads.factory(filedriver.Config{}, t.Output())(t, takenAddr(t), t.TempDir())
	if _, err := d.Start(t.Context(), nil); err == nil || !strings.Contains(err.Error(), "bind()") {
		t.Errorf("Start gave %v, want nginx's own message", err)
	}
}
