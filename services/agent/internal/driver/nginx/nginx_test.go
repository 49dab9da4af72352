package nginx

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// testRepairInterval lets a test see a repair soon, and many repairs that find nothing.
const testRepairInterval = 50 * time.Millisecond

var service = drivertest.Service

func TestMain(m *testing.M) { drivertest.Main(m, 6) }

// way is how a driver changes upstreams.
type way struct {
	name    string
	findLua luaFinder
}

var (
	withLua   = way{"Lua", findLuaOnce}
	byReloads = way{"Reloads", func(string, string) (*lua.Module, error) { return nil, errors.New("the test hides the module") }}
)

// modules holds what [lua.Find] has found, by program.
var modules sync.Map

// findLuaOnce saves each test two runs of nginx.
func findLuaOnce(binary, dir string) (*lua.Module, error) {
	if found, ok := modules.Load(binary); ok {
		return found.(*lua.Module), os.MkdirAll(dir, 0o755)
	}
	module, err := lua.Find(binary, dir)
	if err == nil {
		modules.Store(binary, module)
	}
	return module, err
}

// bothWays runs a test with the Lua module and without it. It makes the test a parallel one.
func bothWays(t *testing.T, test func(*testing.T, way)) {
	t.Parallel()
	for _, w := range []way{withLua, byReloads} {
		t.Run(w.name, func(t *testing.T) { test(t, w) })
	}
}

func (w way) usesLua() bool { return w.name == withLua.name }

// factory makes drivers from cfg, for the address and folder that a test is given. They also log to log.
func (w way) factory(cfg filedriver.Config, log io.Writer) drivertest.Factory {
	return func(t *testing.T, addr, dir string) driver.Driver {
		cfg := cfg
		cfg.Binary, cfg.Addr, cfg.Dir = testenv.Program(t, "nginx"), addr, dir
		d, err := newDriver(cfg, slog.New(slog.NewTextHandler(io.MultiWriter(t.Output(), log), nil)), w.findLua)
		if err != nil {
			t.Fatal(err)
		}
		if w.usesLua() && d.balancer == nil {
			testenv.Missing(t, fmt.Sprintf("nginx's Lua module (%v)", d.noBalancer))
		}
		return d
	}
}

// rig is a driver under test, and what it has logged.
type rig struct {
	*drivertest.Proxy
	t *testing.T
	// cfg and way are for the next driver that is started.
	cfg filedriver.Config
	way way
	// workers, if set, replaces the number of nginx's workers.
	workers int

	mu     sync.Mutex
	logged strings.Builder
}

// newRig also makes the test a parallel one.
func (w way) newRig(t *testing.T, cfg filedriver.Config) *rig {
	t.Parallel()
	r := &rig{t: t, cfg: cfg, way: w}
	r.Proxy = drivertest.NewProxy(t, r.newDriver)
	return r
}

func (r *rig) newDriver(t *testing.T, addr, dir string) driver.Driver {
	d := r.way.factory(r.cfg, r)(t, addr, dir)
	if m, ok := d.(*Driver).nginx.(*managed); ok && r.workers > 0 {
		const directive = "worker_processes %d;"
		m.main, m.workers = strings.Replace(m.main, fmt.Sprintf(directive, m.workers), fmt.Sprintf(directive, r.workers), 1), r.workers
	}
	return d
}

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.logged.Write(line)
}

func (r *rig) timesLogged(message string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Count(r.logged.String(), message)
}

func (r *rig) awaitLogged(message string, times int) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		if got := r.timesLogged(message); got < times {
			return fmt.Errorf("%q was logged %d times, want %d", message, got, times)
		}
		return nil
	})
}

const reloadLine = `level=INFO msg="reloaded nginx"`

func (r *rig) expectReloads(want int) {
	r.t.Helper()
	if got := r.timesLogged(reloadLine); got != want {
		r.t.Errorf("nginx was reloaded %d times, want %d", got, want)
	}
}

// locked runs f while the driver's maintenance is locked out.
func (r *rig) locked(f func(*Driver)) {
	d := r.Driver.(*Driver)
	d.Mu.Lock()
	defer d.Mu.Unlock()
	f(d)
}

// master returns the process id of the nginx that the driver runs.
func (r *rig) master() int {
	r.t.Helper()
	pid, err := (&attached{pidFile: filepath.Join(r.Dir, "nginx.pid")}).master()
	if err != nil {
		r.t.Fatal(err)
	}
	return pid
}

// awaitApp waits until these backends answer /app.
func (r *rig) awaitApp(want ...string) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error { return backend.AnsweredBy(r.URL("/app"), want) })
}

// expectRefusal puts services, and checks the step that refuses them, the service that it blames and what it says.
func (r *rig) expectRefusal(put []driver.Service, step driver.Step, blamed string, says ...string) {
	r.t.Helper()
	refusal := r.Refused(driver.Change{Put: put})
	if refusal.Step != step || refusal.ServiceID != blamed {
		r.t.Errorf("the %s step blames %q, want the %s step to blame %q: %v", refusal.Step, refusal.ServiceID, step, blamed, refusal)
	}
	for _, text := range says {
		if !strings.Contains(refusal.Error(), text) {
			r.t.Errorf("the refusal lacks %q: %v", text, refusal)
		}
	}
}

func all(services ...driver.Service) []driver.Service { return services }

func withOptions(s driver.Service, options lbr.Options) driver.Service {
	s.Definition.Options = options
	return s
}

func withSnippet(s driver.Service, option string, lines ...string) driver.Service {
	return withOptions(s, lbr.Options{option: lines})
}

func withTemplate(s driver.Service, name string) driver.Service {
	s.Definition.TemplateName = name
	return s
}

func withDomain(s driver.Service, domain string) driver.Service {
	s.Definition.Domains, s.Routes = []string{domain}, []driver.Route{{Host: domain, Path: s.Definition.BasePath}}
	return s
}

// withHost adds a backend under a host name.
func withHost(s driver.Service, host string, b *backend.Backend) driver.Service {
	_, port, _ := net.SplitHostPort(b.Addr)
	s.Upstreams = append(s.Upstreams, drivertest.Upstream(host+":"+port))
	return s
}

// nameServer gives the loopback address for the names that it holds.
type nameServer struct{ names sync.Map }

func (n *nameServer) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	if _, ok := n.names.Load(host); !ok {
		return nil, &net.DNSError{Err: "no such host", Name: host, IsNotFound: true}
	}
	return []netip.Addr{netip.MustParseAddr("127.0.0.1")}, nil
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func writeFile(t *testing.T, path, content string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
}

// takenAddr returns an address on which nginx cannot listen.
func takenAddr(t *testing.T) string { return backend.Start(t, "occupant").Addr }

func TestDriverSuite(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		t.Parallel()
		drivertest.Run(t, w.factory(filedriver.Config{}, io.Discard))
	})
}

// withSettings makes drivers with what a suite asks for.
func (w way) withSettings(s drivertest.Settings) drivertest.Factory {
	return w.factory(filedriver.Config{
		TLSAddr: s.TLSAddr, AccessLog: s.AccessLog, TrustedProxies: s.TrustedProxies, Settings: template.Settings{Resolver: s.Resolver},
	}, io.Discard)
}

func TestTrafficSuite(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		t.Parallel()
		drivertest.RunTraffic(t, w.withSettings)
	})
}

func TestAdaptiveSuite(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		t.Parallel()
		drivertest.RunAdaptive(t, w.factory(filedriver.Config{Weights: !w.usesLua()}, io.Discard))
	})
}

func TestNewNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	nginx, dir := testenv.Program(t, "nginx"), t.TempDir()
	for want, cfg := range map[string]filedriver.Config{
		"a folder of its own":     {Binary: nginx, Addr: "127.0.0.1:8000"},
		"BALLAST_PROXY_BINARY":    {Binary: filepath.Join(dir, "missing"), Addr: "127.0.0.1:8000", Dir: dir},
		"missing port":            {Binary: nginx, Addr: "127.0.0.1", Dir: dir},
		"a port other than 0":     {Binary: nginx, Addr: "127.0.0.1:0", Dir: dir},
		"BALLAST_BARAGON_CONFIG":  {AttachTo: filepath.Join(dir, "nginx.pid"), Dir: dir},
		"BALLAST_PROXY_CERT_DIR":  {AttachTo: filepath.Join(dir, "nginx.pid"), Dir: dir, TLSAddr: "127.0.0.1:8443"},
		"BALLAST_ACCESS_LOG":      {AttachTo: filepath.Join(dir, "nginx.pid"), Dir: dir, AccessLog: func(accesslog.Entry) {}},
		"are both 127.0.0.1:8000": {Binary: nginx, Addr: "127.0.0.1:8000", TLSAddr: "127.0.0.1:8000", Dir: dir},
	} {
		if _, err := New(cfg, testenv.Log(t)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("New(%+v) gave %v, want an error with %q", cfg, err, want)
		}
	}
}
