package command

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/process"
)

// proxyScript plays a proxy. Its check refuses a file that says "invalid". Its
// reload loads the files, and then fails or hangs if one of them says so.
const proxyScript = `cd "$(dirname "$0")"
printf '%s\n' "$*" >> calls
case $1 in
check) ! grep -rHn invalid "$PWD/conf" ;;
reload)
	cat conf/*.conf | grep -v '^#' > loaded
	if grep -q hang loaded; then sleep 600 & echo $! > child; wait; fi
	if grep -q unloadable loaded; then echo "cannot load" >&2; exit 3; fi ;;
esac`

const agentFile = `
loadBalancerConfig:
  name: default
  rootPath: '%[1]s/conf'
  checkConfigCommand: sh '%[1]s/proxy.sh' check %[2]s
  reloadConfigCommand: sh '%[1]s/proxy.sh' reload
templates:
  - filename: "%%s.conf"
    template: |
      # {{timestamp}}
      {{service.serviceBasePath}}
`

// rig is a driver under test, and the folder of the proxy that it drives.
type rig struct {
	*drivertest.Proxy
	t    *testing.T
	home string
	cfg  filedriver.Config
}

func newRig(t *testing.T, checkArguments string) *rig {
	t.Parallel()
	r := &rig{t: t, home: t.TempDir()}
	r.write("proxy.sh", proxyScript)
	r.write("agent.yaml", fmt.Sprintf(agentFile, r.home, checkArguments))
	var err error
	if r.cfg.Baragon, err = baragon.Load(filepath.Join(r.home, "agent.yaml")); err != nil {
		t.Fatal(err)
	}
	r.Proxy = drivertest.NewProxy(t, func(t *testing.T, _, dir string) driver.Driver {
		r.cfg.Dir = dir
		d, err := New(r.cfg, testenv.Log(t))
		if err != nil {
			t.Fatal(err)
		}
		return d
	})
	return r
}

func (r *rig) write(name, content string) {
	r.t.Helper()
	path := filepath.Join(r.home, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		r.t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		r.t.Fatal(err)
	}
}

// read returns a file's words, or "" if there is no such file.
func (r *rig) read(name string) string {
	content, _ := os.ReadFile(filepath.Join(r.home, name))
	return strings.Join(strings.Fields(string(content)), " ")
}

// expect checks the commands that ran since it was last called, what the proxy has loaded, and which files there are.
func (r *rig) expect(calls, loaded string, files ...string) {
	r.t.Helper()
	names, _ := fs.Glob(os.DirFS(filepath.Join(r.home, "conf")), "*")
	if r.read("calls") != calls || r.read("loaded") != loaded || !slices.Equal(names, files) {
		r.t.Errorf("ran %q and loaded %q, with the files %q; want %q, %q and %q", r.read("calls"), r.read("loaded"), names, calls, loaded, files)
	}
	r.write("calls", "")
}

func (r *rig) expectRefusal(step driver.Step, blamed, says string, put ...driver.Service) {
	r.t.Helper()
	refusal := r.Refused(driver.Change{Put: put})
	if refusal.Step != step || refusal.ServiceID != blamed || !strings.Contains(refusal.Error(), says) {
		r.t.Errorf("%q is blamed for: %v; want the %s step to blame %q with %q", refusal.ServiceID, refusal, step, blamed, says)
	}
}

var service = drivertest.Service

func TestChangesRunTheCommandsThatTheyNeed(t *testing.T) {
	r := newRig(t, "")
	r.Start(service("a", "/a"))
	r.expect("check reload", "/a", "a.conf")
	r.Put(service("b", "/b"), service("c", "/c"))
	r.expect("check reload", "/a /b /c", "a.conf", "b.conf", "c.conf")
	r.Apply(driver.Change{Remove: []string{"b", "c", "unknown"}, SkipCheck: true})
	r.expect("reload", "/a", "a.conf")
	r.Put(service("a", "/a"))
	r.expect("", "/a", "a.conf")
	r.Apply(driver.Change{ForceReload: true})
	r.expect("check reload", "/a", "a.conf")

	warnings := r.Apply(driver.Change{Put: []driver.Service{service("a", "/moved")}, SkipReload: true})
	if !slices.Equal(warnings["a"], []driver.Warning{driver.NotReloaded}) {
		t.Errorf("with no reload, the warnings are %v", warnings)
	}
	r.expect("check", "/a", "a.conf")
	r.Put(service("a", "/moved"))
	r.expect("check reload", "/moved", "a.conf")
}

func TestSaysWhatItCannotConfirm(t *testing.T) {
	r := newRig(t, "")
	r.Start(service("gone", "/gone"))
	warnings := r.Apply(driver.Change{Put: []driver.Service{service("a", "/a")}, Remove: []string{"gone"}})
	for _, id := range []string{"a", "gone"} {
		if len(warnings[id]) != 1 || !strings.Contains(warnings[id][0].Text, "cannot confirm that the change is live") {
			t.Errorf("the warnings for %s are %v", id, warnings[id])
		}
	}
	r.Await(r.Driver.Drained(t.Context(), "node:80"), "a drain that cannot be seen")
}

func TestCommandsRunWithNoShell(t *testing.T) {
	const arguments = "; false && $HOME $(false) `false` * > ~"
	r := newRig(t, arguments)
	r.Start(service("a", "/a"))
	r.expect("check "+arguments+" reload", "/a", "a.conf")
}

func TestRefusedChangeIsUndone(t *testing.T) {
	r := newRig(t, "")
	r.Start(service("a", "/a"))
	r.expect("check reload", "/a", "a.conf")

	r.expectRefusal(driver.StepCheck, "b", "b.conf:2:/invalid", service("a", "/moved"), service("b", "/invalid"))
	r.expect("check", "/a", "a.conf")
	// The failed reload may have got through, so the old files are loaded again.
	r.expectRefusal(driver.StepReload, "", "exit status 3: cannot load", service("a", "/moved"), service("b", "/unloadable"))
	r.expect("check reload reload", "/a", "a.conf")
	r.expectRefusal(driver.StepRender, "b", "cannot be printed", service("b", "/b;"))
	r.expect("", "/a", "a.conf")
}

func TestCommandIsKilledAtItsTimeout(t *testing.T) {
	r := newRig(t, "")
	r.cfg.Baragon.CommandTimeout = 3 * time.Second
	r.Start(service("a", "/a"))
	r.expectRefusal(driver.StepReload, "", "killed at its timeout of 3s", service("a", "/hang"))
	r.expect("check reload check reload reload", "/a", "a.conf")

	child, err := strconv.Atoi(r.read("child"))
	if err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, func() error {
		if title := process.Title(child); title != "" {
			return fmt.Errorf("the command's child %q lives on", title)
		}
		return nil
	})
}

func TestStartLeavesOutBadServicesAndOldFiles(t *testing.T) {
	r := newRig(t, "")
	r.Start(service("a", "/a"), service("old", "/old"))
	r.Stop()
	r.expect("check reload", "/a /old", "a.conf", "old.conf")

	refused := r.TryStart(service("a", "/a"), service("b", "/invalid"), service("c", "/c;"), service("d", "/d"))
	if ids := slices.Sorted(maps.Keys(refused)); !slices.Equal(ids, []string{"b", "c"}) {
		t.Errorf("Start refused %v", refused)
	}
	if reloads := strings.Count(r.read("calls"), "reload"); reloads != 1 {
		t.Errorf("looking for the bad services took %d reloads", reloads)
	}
	r.write("calls", "")
	r.expect("", "/a /d", "a.conf", "d.conf")
}

func TestOnlyItsOwnFilesAreTouched(t *testing.T) {
	r := newRig(t, "")
	r.cfg.RepairInterval = 20 * time.Millisecond
	r.write("conf/foreign.conf", "/foreign\n")
	r.write("conf/inherited.conf", "# Baragon wrote this.\n  /inherited\n")
	r.Start(service("a", "/a"), service("inherited", "/inherited"))
	r.expectRefusal(driver.StepRender, "foreign", "Ballast did not write it", service("foreign", "/mine"))
	r.Apply(driver.Change{Remove: []string{"foreign", "inherited"}})
	r.expect("check reload check reload", "/a /foreign", "a.conf", "foreign.conf")

	if err := os.Remove(filepath.Join(r.home, "conf", "a.conf")); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, func() error {
		if calls := r.read("calls"); calls != "check reload" {
			return fmt.Errorf("the repair ran %q", calls)
		}
		return nil
	})
	r.Stop()
	r.expect("check reload", "/a /foreign", "a.conf", "foreign.conf")
}

func TestRepairRetriesAReloadUntilOneWorks(t *testing.T) {
	r := newRig(t, "")
	r.cfg.RepairInterval = time.Hour
	r.Start(service("a", "/a"))
	r.write("conf/a.conf", "/edited")
	r.write("loaded", "/edited")
	r.expectRefusal(driver.StepCheck, "b", "invalid", service("b", "/invalid"))
	r.expect("check reload check", "/edited", "a.conf")

	for _, calls := range []string{"check reload", ""} {
		if err := r.Driver.(*Driver).Repair(t.Context()); err != nil {
			t.Error(err)
		}
		r.expect(calls, "/a", "a.conf")
	}
}

func TestNewNamesWhatIsMissing(t *testing.T) {
	for want, cfg := range map[string]filedriver.Config{
		"BALLAST_BARAGON_CONFIG": {Dir: t.TempDir()},
		"a folder of its own":    {Baragon: &baragon.Config{}},
		"rootPath is missing":    {Baragon: &baragon.Config{}, Dir: t.TempDir()},
	} {
		if _, err := New(cfg, testenv.Log(t)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
