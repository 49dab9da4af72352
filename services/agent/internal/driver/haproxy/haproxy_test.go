package haproxy

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
)

func TestMain(m *testing.M) { drivertest.Main(m, 4) }

func newDriver(t testing.TB, cfg filedriver.Config, addr, dir string, log io.Writer) *Driver {
	t.Helper()
	cfg.Binary, cfg.Addr, cfg.Dir = cmp.Or(cfg.Binary, testenv.Program(t, "haproxy")), addr, dir
	d, err := New(cfg, slog.New(slog.NewTextHandler(log, nil)))
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func factory(cfg filedriver.Config) drivertest.Factory {
	return func(t *testing.T, addr, dir string) driver.Driver { return newDriver(t, cfg, addr, dir, t.Output()) }
}

// rig is a driver under test, with a view of its HAProxy.
type rig struct {
	*drivertest.Proxy
	t *testing.T
	// logged counts the log lines about a reload.
	logged atomic.Int64
}

func newRig(t *testing.T, cfg filedriver.Config) *rig {
	r := &rig{t: t}
	r.Proxy = drivertest.NewProxy(t, func(t *testing.T, addr, dir string) driver.Driver { return newDriver(t, cfg, addr, dir, r) })
	return r
}

func (r *rig) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte(`level=INFO msg="reloaded haproxy"`)) {
		r.logged.Add(1)
	}
	return r.t.Output().Write(line)
}

func (r *rig) driver() *Driver { return r.Driver.(*Driver) }

func (r *rig) processes() processes {
	r.t.Helper()
	running, err := r.driver().workers.master.awaitProcesses(r.t.Context(), testenv.Patience, keepWaiting)
	if err != nil {
		r.t.Fatal(err)
	}
	return running
}

// expectReloads checks the count that HAProxy keeps, and the driver's log.
func (r *rig) expectReloads(want int) {
	r.t.Helper()
	if counted, logged := r.processes().reloads, int(r.logged.Load()); counted != want || logged != want {
		r.t.Errorf("HAProxy counts %d reloads and the log has %d, want %d", counted, logged, want)
	}
}

// servers returns a backend's servers in the current worker.
func (r *rig) servers(name string) (map[string]server, error) {
	m := r.driver().workers.master
	running, err := m.processes(r.t.Context())
	if err != nil {
		return nil, err
	}
	table, err := m.servers(r.t.Context(), running.current, name)
	return table[name], err
}

func (r *rig) awaitServers(name string, want int) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error {
		servers, err := r.servers(name)
		if err == nil && len(servers) != want {
			return fmt.Errorf("%s has %d servers, want %d", name, len(servers), want)
		}
		return err
	})
}

// send runs a runtime command without the driver's knowledge.
func (r *rig) send(command string) {
	r.t.Helper()
	if _, err := r.driver().workers.master.send(r.t.Context(), r.processes().current, []string{command}); err != nil {
		r.t.Fatal(err)
	}
}

// killProxy kills HAProxy's master and workers.
func (r *rig) killProxy() {
	r.t.Helper()
	if err := syscall.Kill(-r.masterPID(), syscall.SIGKILL); err != nil {
		r.t.Fatal(err)
	}
}

// locked runs f while the driver's maintenance is locked out.
func (r *rig) locked(f func(*Driver)) {
	d := r.driver()
	d.Mu.Lock()
	defer d.Mu.Unlock()
	f(d)
}

func (r *rig) masterPID() (pid int) {
	r.locked(func(d *Driver) { pid = d.haproxy.instance.(*managed).Process.PID() })
	return pid
}

// abandon leaves HAProxy running, as a killed agent does.
func (r *rig) abandon() { r.driver().StopLoops() }

func (r *rig) awaitAnswers(path string, want ...string) {
	r.t.Helper()
	testenv.Eventually(r.t, func() error { return backend.AnsweredBy(r.URL(path), want) })
}

func (r *rig) liveFile(name string) string { return filepath.Join(r.Dir, fileset.LiveDir, name) }

func writeFile(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o700); err != nil {
		t.Fatal(err)
	}
}

func expectRefusal(t *testing.T, refusal *driver.Error, step driver.Step, serviceID, cause string) {
	t.Helper()
	if refusal.Step != step || refusal.ServiceID != serviceID || !strings.Contains(refusal.Error(), cause) {
		t.Errorf("the refusal blames %q with %q, want it to blame %q at the %s step and mention %q", refusal.ServiceID, refusal, serviceID, step, cause)
	}
}

func finish(t *testing.T, call *backend.HeldCall) {
	t.Helper()
	if err := call.Finish(); err != nil {
		t.Fatalf("the held call failed: %v", err)
	}
}

func withUpstreams(service driver.Service, addresses ...string) driver.Service {
	service.Upstreams = nil
	for _, address := range addresses {
		service.Upstreams = append(service.Upstreams, drivertest.Upstream(address))
	}
	return service
}

func TestDriverSuite(t *testing.T) {
	t.Parallel()
	drivertest.Run(t, factory(filedriver.Config{}))
}

func TestTrafficSuite(t *testing.T) {
	t.Parallel()
	drivertest.RunTraffic(t, func(s drivertest.Settings) drivertest.Factory {
		return factory(filedriver.Config{TLSAddr: s.TLSAddr, AccessLog: s.AccessLog})
	})
}

func TestAdaptiveSuite(t *testing.T) {
	t.Parallel()
	drivertest.RunAdaptive(t, factory(filedriver.Config{Weights: true}))
}

func TestNewRefusesBadSettings(t *testing.T) {
	t.Parallel()
	binary := testenv.Program(t, "haproxy")
	for cause, cfg := range map[string]filedriver.Config{
		"folder":                 {Binary: binary, Addr: "127.0.0.1:8000"},
		"BALLAST_PROXY_BINARY":   {Binary: filepath.Join(t.TempDir(), "absent"), Addr: "127.0.0.1:8000", Dir: "data"},
		"a port other than 0":    {Binary: binary, Addr: "127.0.0.1:0", Dir: "data"},
		"BALLAST_BARAGON_CONFIG": {AttachTo: "master.sock", Dir: "data"},
		"BALLAST_PROXY_TLS_ADDR": {AttachTo: "master.sock", Dir: "data", TLSAddr: "127.0.0.1:8443"},
		"BALLAST_ACCESS_LOG":     {AttachTo: "master.sock", Dir: "data", AccessLog: new(entries).Record},
	} {
		if _, err := New(cfg, testenv.Log(t)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("New(%+v) returned %v, want an error that mentions %s", cfg, err, cause)
		}
	}
}
