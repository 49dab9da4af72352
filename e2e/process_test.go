package e2e

import (
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
)

const module = "github.com/ballast-lb/ballast/"

var (
	source = flag.String("source", "..", "the checkout whose binary is tested")
	binary string
)

func TestMain(m *testing.M) {
	flag.Parse()
	dir, err := os.MkdirTemp("", "ballast-e2e")
	if err == nil {
		defer os.RemoveAll(dir)
		binary = filepath.Join(dir, "ballast")
		err = buildTo(binary, "./cmd/ballast")
	}
	if err != nil {
		panic(err)
	}
	m.Run()
}

// raceFlag gives a build the race detector if the tests have it, so that both share compiled packages.
func raceFlag() string {
	info, _ := debug.ReadBuildInfo()
	return fmt.Sprint("-race=", slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}))
}

func buildTo(path, pkg string) error {
	output, err := exec.Command("go", "build", "-C", *source, raceFlag(), "-o", path, pkg).CombinedOutput()
	if err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
}

func goList(t *testing.T, dir string, args ...string) string {
	t.Helper()
	list := exec.CommandContext(t.Context(), "go", append([]string{"list", "-C", dir}, args...)...)
	list.Stderr = t.Output()
	output, err := list.Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	return string(output)
}

// process is one run of the binary. It keeps its addresses and its data across restarts.
type process struct {
	api.Client
	t    *testing.T
	verb string
	env  []string
	// program is the binary under test, unless the test needs another release.
	program string
	// dir is the data folder, and proxy and nats are where it would listen for them.
	dir, proxy, nats string

	logPath string
	cmd     *exec.Cmd
	exited  chan struct{}
}

// prepare returns a process that has not started. Later settings win.
func prepare(t *testing.T, verb string, settings ...string) *process {
	t.Helper()
	httpAddr, home := testenv.FreeAddr(t), t.TempDir()
	p := &process{
		Client: api.Client{T: t, URL: "http://" + httpAddr},
		t:      t, verb: verb, program: binary,
		dir: filepath.Join(home, "data"), proxy: testenv.FreeAddr(t), nats: testenv.FreeAddr(t),
		logPath: filepath.Join(home, "log"),
	}
	p.env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "BALLAST_") })
	p.set("GORACE=atexit_sleep_ms=0", "BALLAST_HTTP_ADDR="+httpAddr, "BALLAST_DATA_DIR="+p.dir, "BALLAST_PROXY_ADDR="+p.proxy, "BALLAST_NATS_ADDR="+p.nats)
	p.set(settings...)
	t.Cleanup(p.finish)
	return p
}

func (p *process) set(settings ...string) { p.env = append(p.env, settings...) }

// start returns a process that is ready.
func start(t *testing.T, verb string, settings ...string) *process {
	t.Helper()
	p := prepare(t, verb, settings...)
	p.start()
	return p
}

func (p *process) start() {
	p.t.Helper()
	p.launch()
	p.awaitReady()
}

func (p *process) launch() {
	p.t.Helper()
	log, err := os.OpenFile(p.logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		p.t.Fatal(err)
	}
	defer log.Close()
	cmd, exited := exec.Command(p.program, p.verb), make(chan struct{})
	cmd.Env, cmd.Stdout, cmd.Stderr = p.env, log, log
	if err := cmd.Start(); err != nil {
		p.t.Fatal(err)
	}
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
}

func (p *process) awaitReady() {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		if !p.running() {
			p.t.Fatalf("ballast %s has exited: %v", p.verb, p.cmd.ProcessState)
		}
		status, answer, err := p.Try(http.MethodGet, "/readyz", nil)
		if err == nil && status != http.StatusOK {
			err = fmt.Errorf("ballast %s is not ready: %s", p.verb, answer)
		}
		return err
	})
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.cmd != nil
	}
}

func (p *process) signal(signal syscall.Signal) {
	if err := p.cmd.Process.Signal(signal); err != nil && !errors.Is(err, os.ErrProcessDone) {
		p.t.Error(err)
	}
}

func (p *process) wait() (exitCode int) {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(testenv.Patience):
		p.signal(syscall.SIGQUIT)
		<-p.exited
		p.t.Errorf("ballast %s did not exit", p.verb)
	}
	return p.cmd.ProcessState.ExitCode()
}

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	p.wait()
}

func (p *process) stop() {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	p.signal(syscall.SIGCONT)
	if code := p.wait(); code != 0 {
		p.t.Errorf("ballast %s exited with %d", p.verb, code)
	}
}

// refuses runs a process that must exit at once, with a last line that holds these texts.
func (p *process) refuses(texts ...string) {
	p.t.Helper()
	p.launch()
	code := p.wait()
	lines := strings.Split(strings.TrimSpace(p.log()), "\n")
	last := lines[len(lines)-1]
	if code != 1 || slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(last, text) }) {
		p.t.Errorf("ballast %s exited with %d and %q, want 1 and %q", p.verb, code, last, texts)
	}
}

func (p *process) log() string {
	text, _ := os.ReadFile(p.logPath)
	return string(text)
}

func (p *process) awaitLog(text string) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		if !strings.Contains(p.log(), text) {
			return fmt.Errorf("ballast %s has not logged %q", p.verb, text)
		}
		return nil
	})
}

func (p *process) finish() {
	if p.running() {
		p.stop()
	}
	log := p.log()
	if strings.Contains(log, "DATA RACE") {
		p.t.Errorf("ballast %s has a data race", p.verb)
	}
	if p.t.Failed() {
		const most = 12 << 10
		p.t.Logf("the log of ballast %s ends:\n%s", p.verb, log[max(len(log)-most, 0):])
	}
}

// copyFolder copies the data folder of a running process, with its sockets, as a machine image would.
func (p *process) copyFolder(to string) error {
	if output, err := exec.Command("cp", "-a", p.dir+"/.", to).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
}

// url returns the URL of a path on the process's load balancer.
func (p *process) url(path string) string { return "http://" + p.proxy + path }
