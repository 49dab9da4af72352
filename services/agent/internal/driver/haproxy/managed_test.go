package haproxy

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

func TestDeadProxyComesBackWithItsRuntimeChanges(t *testing.T) {
	t.Parallel()
	for name, kill := range map[string]func(*rig){
		"all":    (*rig).killProxy,
		"master": func(r *rig) { _ = syscall.Kill(r.masterPID(), syscall.SIGKILL) },
		"worker": func(r *rig) { _ = syscall.Kill(r.processes().current, syscall.SIGKILL) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, filedriver.Config{})
			r.Start(drivertest.Service("app", "/app", backend.Start(t, "a")))
			r.Put(drivertest.Service("app", "/app", backend.Start(t, "b")))
			dead := r.masterPID()
			kill(r)
			testenv.Eventually(t, func() error {
				if r.masterPID() == dead {
					return errors.New("HAProxy has not been started again")
				}
				return nil
			})
			r.Expect("/app", "b")
		})
	}
}

func TestChangeStartsADeadProxy(t *testing.T) {
	t.Parallel()
	r := newRig(t, filedriver.Config{})
	r.Start(drivertest.Service("app", "/app", backend.Start(t, "a")))
	r.killProxy()
	r.Put(drivertest.Service("app", "/app", backend.Start(t, "b")))
	r.Expect("/app", "b")
}

func TestProxyOfAKilledAgentIsAdopted(t *testing.T) {
	t.Parallel()
	var dns zone
	r, old, fresh := newRig(t, filedriver.Config{Settings: template.Settings{Resolver: &dns}}), backend.Start(t, "old"), backend.Start(t, "new")
	app, oldName := drivertest.Service("app", "/app", fresh), dns.add(old)
	r.Start(withUpstreams(app, oldName))
	call := old.Hold(t, r.URL("/app"))
	r.Put(app)
	pid := r.masterPID()
	r.abandon()

	load := backend.StartLoad(t, r.URL("/app"), 2)
	r.Start(app, drivertest.Service("added", "/added", fresh))
	if r.masterPID() != pid {
		t.Errorf("HAProxy is process %d, want it still to be %d", r.masterPID(), pid)
	}
	r.Expect("/added", "new")
	if err := load.Stop(); err != nil {
		t.Error(err)
	}

	drained := r.Driver.Drained(t.Context(), oldName)
	r.ExpectPending(drained, "the drain of a node that the earlier agent removed")
	finish(t, call)
	r.Await(drained, "the drain")

	r.killProxy()
	r.awaitAnswers("/added", "new")
}

func TestAddressInUseIsNotShared(t *testing.T) {
	t.Parallel()
	r := newRig(t, filedriver.Config{})
	r.Start(drivertest.Service("app", "/app", backend.Start(t, "a")))
	_, err := newDriver(t, filedriver.Config{}, r.Addr, t.TempDir(), t.Output()).Start(t.Context(), nil)
	if err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("a second driver's Start returned %v, want it to say that the address is in use", err)
	}
	r.Expect("/app", "a")
}

func TestFilesAreRepaired(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{RepairInterval: filedriver.TickInterval}), backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(drivertest.Service("app", "/app", a))
	r.Put(drivertest.Service("app", "/app", b))
	file := shardOf("app").file()
	want := map[string]string{"notes.txt": "mine"}
	for _, name := range []string{file, routesFile} {
		content, err := os.ReadFile(r.liveFile(name))
		if err != nil {
			t.Fatal(err)
		}
		want[name] = string(content)
	}

	writeFile(t, r.liveFile("notes.txt"), "mine")
	writeFile(t, r.liveFile(file), strings.ReplaceAll(want[file], b.Addr, a.Addr))
	if err := os.Remove(r.liveFile(routesFile)); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, func() error {
		for name := range want {
			if content, _ := os.ReadFile(r.liveFile(name)); string(content) != want[name] {
				return fmt.Errorf("%s holds %q, want %q", name, content, want[name])
			}
		}
		return backend.AnsweredBy(r.URL("/app"), []string{"b"})
	})
}

// refuseUnchecked puts a service with a bad line, and asks for no check. From 3.3 on it gets one all the same.
func (r *rig) refuseUnchecked(line, cause string) {
	r.t.Helper()
	bad := withSnippet(withUpstreams(drivertest.Service("bad", "/bad"), "127.0.0.1:1"), line)
	refusal := r.Refused(driver.Change{Put: []driver.Service{bad}, SkipCheck: true})
	if r.processes().version.atLeast(version{3, 3}) {
		expectRefusal(r.t, refusal, driver.StepCheck, "bad", cause)
		return
	}
	expectRefusal(r.t, refusal, driver.StepReload, "bad", cause)
	expectRefusal(r.t, refusal, driver.StepReload, "bad", errNotLoaded.Error())
}

// A file that HAProxy cannot parse leaves its master in that file's folder.
func TestReloadsWorkAfterAFileThatDoesNotParse(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{Baragon: userConfig(t)}), backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(drivertest.Service("app", "/app", a))
	call := a.Hold(t, r.URL("/app"))

	for _, line := range []string{
		"no-such-keyword",
		"http-request set-var(txn.x) path,map(missing.map)",
		`description "unclosed`,
		`"parsing [a]: failed to apply default-path: Impossible to retrieve startup directory"`,
	} {
		r.refuseUnchecked(line, "services-")
	}
	r.Put(drivertest.Service("other", "/other", b))
	r.Expect("/other", "b")
	finish(t, call)
}

func TestMasterThatLostItsWorkingFolderIsReplaced(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{Baragon: userConfig(t)}), backend.Start(t, "a")
	r.Start(drivertest.Service("app", "/app", a))
	r.abandon() // so that maintenance writes nothing while the folder goes
	r.refuseUnchecked("http-request set-var(txn.x) path,map(missing.map)", "missing.map")
	if err := os.RemoveAll(filepath.Join(r.Dir, fileset.LiveDir)); err != nil {
		t.Fatal(err)
	}
	r.Put(drivertest.Service("other", "/other", backend.Start(t, "b")))
	r.Expect("/app", "a")
	r.Expect("/other", "b")
}

func TestRemovedSocketIsMadeAgain(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{}), backend.Start(t, "a")
	r.Start(drivertest.Service("app", "/app", a))
	call := a.Hold(t, r.URL("/app"))
	if err := os.Remove(filepath.Join(r.Dir, socketFile)); err != nil {
		t.Fatal(err)
	}
	r.Put(drivertest.Service("app", "/app", backend.Start(t, "b")))
	r.Expect("/app", "b")
	finish(t, call)
}

func TestRemovedFolderIsMadeAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t, filedriver.Config{})
	r.Start(drivertest.Service("app", "/app", backend.Start(t, "a")))
	r.abandon() // so that maintenance writes nothing while the folder goes
	if err := os.RemoveAll(r.Dir); err != nil {
		t.Fatal(err)
	}
	r.Put(drivertest.Service("other", "/other", backend.Start(t, "b")))
	r.Expect("/app", "a")
	r.Expect("/other", "b")
}

func TestLongFolderName(t *testing.T) {
	t.Parallel()
	r := newRig(t, filedriver.Config{})
	r.Dir = filepath.Join(r.Dir, strings.Repeat(`long, "odd" $name `, 8))
	r.Start(drivertest.Service("app", "/app", backend.Start(t, "a")))
	r.Put(drivertest.Service("app", "/moved", backend.Start(t, "b")))
	r.Expect("/moved", "b")
}

// HAProxy cannot reload once its files' names fill 128 KiB, as these ids would.
func TestManyServicesReload(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{}), backend.Start(t, "a")
	services := make([]driver.Service, 700)
	for i := range services {
		services[i] = drivertest.Service(fmt.Sprintf("%0200d", i), fmt.Sprintf("/%d/", i), a)
	}
	r.Start(services[1:]...)
	r.Apply(driver.Change{Put: services[:1], Remove: []string{services[1].Definition.ID}})
	for path, want := range map[string]string{"/0/": "a", "/1/": "404", "/2/": "a", "/699/": "a"} {
		r.Expect(path, want)
	}
}

func TestFailedReloadIsAnError(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{}), backend.Start(t, "a")
	r.Start(drivertest.Service("app", "/app", a))
	// The check reads the staged files, and so passes.
	writeFile(t, r.liveFile("stray.cfg"), "nonsense\n")
	for range 2 {
		refusal := r.Refused(driver.Change{Put: []driver.Service{drivertest.Service("app", "/moved", a)}})
		expectRefusal(t, refusal, driver.StepReload, "", "stray.cfg:1")
	}
	r.Expect("/app", "a")

	r.Put(drivertest.Service("app", "/app", backend.Start(t, "b")))
	r.Expect("/app", "b")
	if logged := r.logged.Load(); logged > 0 {
		t.Errorf("the log has %d reloads", logged)
	}
}

func TestTooManyOldWorkersRefuseOnlyAReload(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{}), backend.Start(t, "a")
	r.Start(drivertest.Service("app", "/app", a))
	r.locked(func(d *Driver) { d.maxOldWorkers = 1 })
	call := a.Hold(t, r.URL("/app"))
	r.Apply(driver.Change{ForceReload: true, SkipCheck: true})

	refusal := r.Refused(driver.Change{Put: []driver.Service{drivertest.Service("app", "/moved", a)}})
	expectRefusal(t, refusal, driver.StepReload, "", "old workers")
	r.Put(drivertest.Service("app", "/app", backend.Start(t, "b")))
	r.Expect("/app", "b")
	finish(t, call)
}

func TestWorkerThatDiesAfterAFailedReloadIsReplaced(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{Baragon: userConfig(t)}), backend.Start(t, "a")
	r.Start(drivertest.Service("app", "/app", a))
	a.Hold(t, r.URL("/app")) // keeps an old worker, and with it the master, alive
	r.Apply(driver.Change{ForceReload: true, SkipCheck: true})
	writeFile(t, r.liveFile("stray.cfg"), "nonsense\n")
	expectRefusal(t, r.Refused(driver.Change{ForceReload: true}), driver.StepReload, "", "stray.cfg")
	if err := os.Remove(r.liveFile("stray.cfg")); err != nil {
		t.Fatal(err)
	}
	dead := r.masterPID()
	if err := syscall.Kill(r.processes().current, syscall.SIGKILL); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, func() error {
		if r.masterPID() == dead {
			return errors.New("HAProxy has not been started again")
		}
		return nil
	})
	r.Expect("/app", "a")
}

func TestSwapAfterAFailedReloadCutsNoCall(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{Baragon: userConfig(t)}), backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(drivertest.Service("app", "/app", a))
	older := a.Hold(t, r.URL("/app"))
	r.Apply(driver.Change{ForceReload: true, SkipCheck: true})
	newer, serving := a.Hold(t, r.URL("/app")), r.processes().current

	r.refuseUnchecked("no-such-keyword", "no-such-keyword")
	r.Put(drivertest.Service("app", "/app", b))
	r.Expect("/app", "b")
	if now := r.processes().current; now != serving {
		t.Errorf("the worker is %d, want it still to be %d", now, serving)
	}
	drained := r.Drained(a)
	finish(t, newer)
	r.ExpectPending(drained, "the drain of a node that an old worker calls")
	finish(t, older)
	r.Await(drained, "the drain")
}
