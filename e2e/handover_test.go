package e2e

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/internal/testenv/certtest"
	"github.com/ballast-lb/ballast/internal/testenv/grpctest"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

const fewUpgrades = 2

var upgrades = flag.Int("upgrades", fewUpgrades, "how many upgrades follow each other under load; with more, both agent and serve run on every driver")

var callPause = flag.Duration("upgrades.pause", 40*time.Millisecond, "how long each client waits between calls during upgrades")

// paced keeps a client from taking the processors that a new process needs to start.
func paced(pause time.Duration, call func(context.Context) (string, error)) func(context.Context) (string, error) {
	return func(ctx context.Context) (string, error) {
		time.Sleep(pause)
		return call(ctx)
	}
}

// upgradable is an agent or serve that was started through a link, with the API that its requests go to.
type upgradable struct {
	*process
	plane controlPlane
}

func startUpgradable(t *testing.T, verb string, settings ...string) upgradable {
	t.Helper()
	var u upgradable
	if verb == "agent" {
		// One process costs less than three. Its own agent is in a group that has no services.
		u.plane.process = start(t, "serve", "BALLAST_GROUP=unused", "BALLAST_AGENT_ID=plane")
		settings = append(settings, "BALLAST_NATS_URL=nats://"+u.plane.nats)
	}
	if u.process = prepare(t, verb, append(settings, "BALLAST_AGENT_ID=lb")...); verb == "serve" {
		u.plane.process = u.process
	}
	u.program = filepath.Join(t.TempDir(), "ballast")
	u.install(binary)
	t.Cleanup(u.endAll)
	u.start()
	u.awaitLog(`"joined"`)
	return u
}

// isOneLiveAgent checks that the fleet has not seen the processes as several agents.
func (u upgradable) isOneLiveAgent() {
	u.t.Helper()
	want := []string{"default lb live"}
	if u.verb == "agent" {
		want = append(want, "unused plane live")
	}
	u.plane.lists(want...)
}

// install makes the process's path lead to another program.
func (p *process) install(program string) {
	p.t.Helper()
	_ = os.Remove(p.program)
	if err := os.Symlink(program, p.program); err != nil {
		p.t.Fatal(err)
	}
}

// installScript installs a shell script, in which $BINARY is the binary under test.
func (p *process) installScript(script string) {
	p.t.Helper()
	path := filepath.Join(p.t.TempDir(), "script")
	// A file that this process has open for writing while another test forks could not be run.
	write := exec.CommandContext(p.t.Context(), "sh", "-c", `cat >"$0" && chmod +x "$0"`, path)
	write.Stdin = strings.NewReader(fmt.Sprintf("#!/bin/sh\nBINARY='%s'\n%s\n", binary, script))
	if err := write.Run(); err != nil {
		p.t.Fatal(err)
	}
	p.install(path)
}

var tookOver = regexp.MustCompile(`"took over","pid":(\d+)`)

// successors returns the ids of the processes that have taken over, in order.
func (p *process) successors() (pids []int) {
	for _, match := range tookOver.FindAllStringSubmatch(p.log(), -1) {
		pid, _ := strconv.Atoi(match[1])
		pids = append(pids, pid)
	}
	return pids
}

// upgrade signals the first process, and returns the id of the one that takes over.
func (p *process) upgrade() (pid int) {
	p.t.Helper()
	before, failures := len(p.successors()), strings.Count(p.log(), "the upgrade failed")
	p.signal(syscall.SIGUSR2)
	testenv.Eventually(p.t, func() error {
		if strings.Count(p.log(), "the upgrade failed") > failures {
			p.t.Fatal("the upgrade failed")
		}
		if len(p.successors()) == before {
			return fmt.Errorf("no process has taken over from ballast %s", p.verb)
		}
		return nil
	})
	return p.successors()[before]
}

// runUpgrade returns what `ballast upgrade` prints.
func (p *process) runUpgrade() (string, error) {
	cmd := exec.CommandContext(p.t.Context(), binary, "upgrade")
	cmd.Env = p.env
	output, err := cmd.CombinedOutput()
	return string(output), err
}

// leftovers returns the processes that have this one's data folder in their settings, or work in it as its proxy does.
func (p *process) leftovers() (pids []int) {
	all, _ := procfs.AllProcs() // Only Linux has them.
	for _, proc := range all {
		environment, _ := proc.Environ()
		if dir, _ := proc.Cwd(); strings.HasPrefix(dir, p.dir) || slices.Contains(environment, "BALLAST_DATA_DIR="+p.dir) {
			pids = append(pids, proc.PID)
		}
	}
	return pids
}

// endAll stops the process, which must leave no other behind, and no socket of a handover.
func (p *process) endAll() {
	if p.running() {
		p.stop()
	}
	defer func() {
		for _, pid := range p.leftovers() {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
	}()
	testenv.Eventually(p.t, func() error {
		if left := p.leftovers(); len(left) > 0 && !p.t.Failed() {
			return fmt.Errorf("ballast %s has left the processes %v", p.verb, left)
		}
		return nil
	})
	if _, err := os.Stat(filepath.Join(p.dir, "agent", "handover", "control.sock")); err == nil && p.cmd.ProcessState.Success() {
		p.t.Error("the control socket is left")
	}
}

// keptClient keeps its connections. It never repeats one of its POSTs, but for a stream that an HTTP/2 server has
// declared unread, which the protocol tells every client to do.
type keptClient struct {
	*http.Client
	url   string
	calls *atomic.Int64
}

func newKeptClient(t *testing.T, url string) keptClient {
	transport := &http.Transport{MaxIdleConnsPerHost: 8, TLSClientConfig: certtest.Client(secureHost), ForceAttemptHTTP2: true}
	t.Cleanup(transport.CloseIdleConnections)
	return keptClient{&http.Client{Transport: transport, Timeout: testenv.Patience}, url, new(atomic.Int64)}
}

// post returns the name of the backend that answered.
func (c keptClient) post(ctx context.Context) (string, error) {
	c.calls.Add(1)
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url, strings.NewReader("order"))
	if err != nil {
		return "", err
	}
	if request.URL.Scheme == "http" {
		request.GetBody = nil
	}
	response, err := c.Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if _, err := io.Copy(io.Discard, response.Body); err != nil || response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("got %s (%w)", response.Status, err)
	}
	return backend.NameIn(response.Header), nil
}

func (c keptClient) expect(t *testing.T, want string) {
	t.Helper()
	if got, err := c.post(t.Context()); got != want || err != nil {
		t.Errorf("a call on a kept connection was answered by %q (%v), want %s", got, err, want)
	}
}

// underLoad calls the proxy in every way until stop is called, which fails the test if any call has failed.
func (u upgradable) underLoad(tlsAddr string, web *backend.Backend) (awaitCalls, stop func()) {
	t := u.t
	fresh := newKeptClient(t, u.url("/web"))
	fresh.Transport = &http.Transport{DisableKeepAlives: true}
	clients := map[string]keptClient{"new connections": fresh, "kept connections": newKeptClient(t, u.url("/web"))}
	if tlsAddr != "" {
		clients["HTTP/2 over TLS"] = newKeptClient(t, "https://"+tlsAddr+"/web")
	}
	loads := map[string]*backend.Load{}
	for name, client := range clients {
		loads[name] = backend.Repeat(t, 2, paced(*callPause, client.post))
	}
	awaitCalls = func() {
		for _, load := range loads {
			load.AwaitAnswer(t, web.Name)
		}
	}
	return awaitCalls, func() {
		for name, load := range loads {
			if err := load.Stop(); err != nil {
				t.Errorf("on %s, %v", name, err)
			}
			t.Logf("%d POSTs on %s", clients[name].calls.Load(), name)
		}
	}
}

func finishHeld(t *testing.T, held *backend.HeldCall) {
	t.Helper()
	if err := held.Finish(); err != nil {
		t.Error(err)
	}
}

// waitsForDrain posts a removal, which must come to wait for one open call.
func (c controlPlane) waitsForDrain(request lbr.Request) {
	c.t.Helper()
	c.Post(request)
	testenv.Eventually(c.t, func() error {
		response := c.Get(request.ID)
		if response.State.Final() {
			c.t.Fatalf("%s has ended %s with a call open: %s", request.ID, response.State, response.Message)
		}
		if !strings.Contains(response.Message, "1 call open") {
			return fmt.Errorf("%s says %q", request.ID, response.Message)
		}
		return nil
	})
}

func (c controlPlane) endsPlainly(id string) {
	c.t.Helper()
	if response := c.Await(id); response.State != lbr.Success || len(response.Warnings) > 0 {
		c.t.Errorf("%s has ended %s: %s", id, response.State, response.Message)
	}
}

// patientService returns one whose calls may be held for as long as a test lasts.
func patientService(id string) lbr.Service {
	service := api.Service(id)
	service.Options = lbr.Options{"nginxProxyReadTimeout": "1h"}
	return service
}

const longDrains = "BALLAST_DRAIN_TIMEOUT=5m"

func TestUpgradesInARowFailNoCall(t *testing.T) {
	t.Parallel()
	usualVerbs := map[string]string{"builtin": "serve", "nginx": "agent", "haproxy": "serve"}
	for _, verb := range []string{"agent", "serve"} {
		for _, driver := range drivers {
			if *upgrades == fewUpgrades && verb != usualVerbs[driver] {
				continue
			}
			t.Run(verb+"/"+driver, func(t *testing.T) {
				t.Parallel()
				testUpgradesInARow(t, verb, driver)
			})
		}
	}
}

func testUpgradesInARow(t *testing.T, verb, driver string) {
	tlsAddr, certDir, accessLog := testenv.FreeAddr(t), t.TempDir(), filepath.Join(t.TempDir(), "access.log")
	certtest.Issue(secureHost).Write(t, certDir, "shop")
	u := startUpgradable(t, verb, append(useDriver(t, driver),
		"BALLAST_PROXY_TLS_ADDR="+tlsAddr, "BALLAST_PROXY_CERT_DIR="+certDir, "BALLAST_ACCESS_LOG="+accessLog)...)
	web, slow, orders := backend.Start(t, "web"), backend.Start(t, "slow"), grpctest.Start(t, "orders")
	patient, rpc := patientService("slow"), api.Service("orders")
	rpc.BasePath, rpc.Options = grpctest.Path, patient.Options.WithBallast(lbr.BallastOptions{Protocol: lbr.H2C})
	u.plane.Succeeds(api.Add("web", api.Service("web"), web.Addr), api.Add("slow", patient, slow.Addr), api.Add("orders", rpc, orders.Addr))
	reloads := func() int {
		return strings.Count(u.log(), "reloaded "+driver) + strings.Count(u.log(), "started "+driver)
	}

	client := grpctest.DialTLS(t, tlsAddr, secureHost)
	stream, rpcs := client.OpenStream(t), backend.Repeat(t, 1, paced(*callPause, client.Call))
	reloadsBefore, held, socket := reloads(), slow.Hold(t, u.url("/slow/held"), backend.Until(t.Context())), backend.DialSocket(t, u.url("/slow"))
	awaitCalls, stopLoad := u.underLoad(tlsAddr, web)
	var posted atomic.Int64
	requests := backend.Repeat(t, 1, paced(5**callPause, func(context.Context) (string, error) {
		request := api.Add(fmt.Sprint("again-", posted.Add(1)), api.Service("web"), web.Addr)
		response, err := api.Fetch[lbr.Response](u.plane.Client, http.MethodPost, "/request"+api.Wait, api.JSON(request))
		if err == nil && (response.State != lbr.Success || len(response.Warnings) > 0) {
			err = fmt.Errorf("%s is %s: %s", request.ID, response.State, response.Message)
		}
		return "api", err
	}))
	for range *upgrades {
		awaitCalls()
		requests.AwaitAnswer(t, "api")
		u.upgrade()
		if err := errors.Join(socket.Echo("still there?"), stream.Echo("still there?")); err != nil {
			t.Fatal(err)
		}
	}
	awaitCalls()
	stopLoad()
	if err := errors.Join(requests.Stop(), rpcs.Stop()); err != nil {
		t.Error(err)
	}
	t.Logf("%d upgrades, %d gRPC calls, %d requests", len(u.successors()), orders.Calls(), posted.Load())
	finishHeld(t, held)
	socket.Close()
	if _, err := stream.Finish(); err != nil {
		t.Error(err)
	}
	testenv.Eventually(t, func() error {
		if count := strings.Count(contentOf(t, accessLog), `"/slow/held"`); count != 1 {
			return fmt.Errorf("the access log has the long call %d times", count)
		}
		return nil
	})
	if got := reloads() - reloadsBefore; got != 0 {
		t.Errorf("the upgrades reloaded %s %d times", driver, got)
	}
	u.isOneLiveAgent()
}

func TestDrainsCountTheCallsOfOlderProcesses(t *testing.T) {
	t.Parallel()
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			u, web := startUpgradable(t, "serve", append(useDriver(t, driver), longDrains)...), patientService("web")
			a, b, c, d := backend.Start(t, "a"), backend.Start(t, "b"), backend.Start(t, "c"), backend.Start(t, "d")
			u.Succeeds(api.Add("a", web, a.Addr))
			onA := a.Hold(t, u.url("/web"), backend.Until(t.Context()))
			u.plane.waitsForDrain(swapOf("before", web, a.Addr, b.Addr))
			onB, idle := b.Hold(t, u.url("/web"), backend.Until(t.Context())), newKeptClient(t, u.url("/web"))
			idle.expect(t, "b")
			longPoll := make(chan error, 1)
			go func() {
				response, err := api.Fetch[lbr.Response](u.Client, http.MethodGet, "/request/before?wait=10m", nil)
				if err == nil && response.State != lbr.Success {
					err = fmt.Errorf("the long poll has ended with %s", response.State)
				}
				longPoll <- err
			}()
			u.upgrade()
			if driver == "builtin" {
				// Only here do the calls stay in an old process, which each later one must find.
				u.upgrade()
			}

			u.plane.waitsForDrain(swapOf("after", web, b.Addr, c.Addr))
			idle.expect(t, "c")
			u.plane.succeedsPlainly(swapOf("other", web, c.Addr, d.Addr))
			api.Check(t, u.Get("before"), lbr.Waiting)
			finishHeld(t, onA)
			u.plane.endsPlainly("before")
			if err := <-longPoll; err != nil {
				t.Error(err)
			}
			api.Check(t, u.Get("after"), lbr.Waiting)
			finishHeld(t, onB)
			u.plane.endsPlainly("after")
		})
	}
}

func TestDrainsStopWaitingForAnOlderProcessThatIsKilled(t *testing.T) {
	t.Parallel()
	u, web := startUpgradable(t, "serve", longDrains), patientService("web")
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	u.Succeeds(api.Add("a", web, a.Addr))
	a.Hold(t, u.url("/web"), backend.Until(t.Context()))
	u.upgrade()
	u.plane.waitsForDrain(swapOf("swap", web, a.Addr, b.Addr))
	u.kill()
	u.plane.endsPlainly("swap")

	// A supervisor now starts the service again, which takes over from the process that it cannot see.
	awaitCalls, stopLoad := u.underLoad("", b)
	u.launch()
	u.awaitLog("a new process has taken over")
	awaitCalls()
	stopLoad()
}

func TestStoppingEndsTheOlderProcessesToo(t *testing.T) {
	t.Parallel()
	stops := map[string]func(u upgradable, current int){
		"current": func(_ upgradable, current int) { _ = syscall.Kill(current, syscall.SIGTERM) },
		"all, as by Ctrl-C": func(u upgradable, _ int) {
			for _, pid := range append(u.successors(), u.cmd.Process.Pid) {
				_ = syscall.Kill(pid, syscall.SIGINT)
			}
		},
	}
	for name, stop := range stops {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			u, a := startUpgradable(t, "serve", "BALLAST_DRAIN_TIMEOUT=10s"), backend.Start(t, "a")
			u.Succeeds(api.Add("a", api.Service("web"), a.Addr))
			inFirst := backend.DialSocket(t, u.url("/web"))
			u.upgrade()
			inSecond := backend.DialSocket(t, u.url("/web"))
			current := u.upgrade()
			held := a.Hold(t, u.url("/web"), backend.Until(t.Context()))

			stop(u, current)
			awaitRefusal(t, u.proxy)
			finishHeld(t, held)
			if code := u.wait(); code != 0 {
				t.Errorf("the exit code is %d", code)
			}
			if inFirst.Echo("anyone?") == nil || inSecond.Echo("anyone?") == nil {
				t.Error("a WebSocket outlives the service")
			}
		})
	}
}

func TestTheFirstProcessFailsWithTheCurrentOne(t *testing.T) {
	t.Parallel()
	u := startUpgradable(t, "serve")
	_ = syscall.Kill(u.upgrade(), syscall.SIGKILL)
	if code := u.wait(); code != 1 {
		t.Errorf("the exit code is %d", code)
	}
	u.awaitLog("has died")
	u.start()
}

func TestANewAgentTakesOverFromOneThatIsStopping(t *testing.T) {
	t.Parallel()
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			u, web := startUpgradable(t, "agent", append(useDriver(t, driver), longDrains)...), patientService("web")
			a, b := backend.Start(t, "a"), backend.Start(t, "b")
			u.plane.Succeeds(api.Add("a", web, a.Addr))
			held, old := a.Hold(t, u.url("/web"), backend.Until(t.Context())), *u.process
			u.signal(syscall.SIGTERM)
			awaitRefusal(t, u.proxy)

			u.start()
			u.expect("/web", "a")
			u.plane.waitsForDrain(swapOf("swap", web, a.Addr, b.Addr))
			u.expect("/web", "b")
			finishHeld(t, held)
			u.plane.endsPlainly("swap")
			if code := old.wait(); code != 0 {
				t.Errorf("the old agent's exit code is %d", code)
			}
			u.isOneLiveAgent()
			u.expect("/web", "b")
		})
	}
}

func TestAnAttachedProxyIsNotReloadedByAnUpgrade(t *testing.T) {
	t.Parallel()
	system, node := startSystemNginx(t), backend.Start(t, "node")
	serve := system.serve("BALLAST_DRIVER=command")
	t.Cleanup(serve.endAll)
	serve.Succeeds(api.Add("add", api.Service("app"), node.Addr))
	serve.comesTo("/app", "node")
	putFile(t, system.path("reload"), "exit 1")
	serve.upgrade()
	serve.expect("/app", "node")
}

func TestOtherServicesIgnoreSIGUSR2(t *testing.T) {
	t.Parallel()
	broker := start(t, "nats")
	broker.signal(syscall.SIGUSR2)
	broker.awaitLog("ignoring SIGUSR2")
	broker.awaitReady()
	if output, err := broker.runUpgrade(); err == nil || !strings.Contains(output, "no agent or serve") {
		t.Errorf("got %q (%v)", output, err)
	}
}
