package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// failsUpgrades runs each attempt under load. The process must apply a request after each, and then take a sound upgrade.
func (u upgradable) failsUpgrades(attempts ...func()) {
	t, other := u.t, api.Service("other")
	web, nodes := backend.Start(t, "web"), []*backend.Backend{backend.Start(t, "a"), backend.Start(t, "b")}
	u.plane.Succeeds(api.Add("web", api.Service("web"), web.Addr), api.Add("other", other, nodes[0].Addr))
	socket := backend.DialSocket(t, u.url("/web"))
	defer socket.Close()
	awaitCalls, stopLoad := u.underLoad("", web)
	for i, attempt := range attempts {
		attempt()
		from, to := nodes[i%2], nodes[(i+1)%2]
		u.plane.succeedsPlainly(swapOf(fmt.Sprint("swap-", i), other, from.Addr, to.Addr))
		u.expect("/other", to.Name)
	}
	u.install(binary)
	if output, err := u.runUpgrade(); err != nil || !strings.HasPrefix(output, "Upgraded.") {
		t.Errorf("the sound upgrade gave %q (%v)", output, err)
	}
	awaitCalls()
	stopLoad()
	if err := socket.Echo("still there?"); err != nil {
		t.Error(err)
	}
}

// failing returns an attempt that must fail for a reason, which the command and the log both give.
func (u upgradable) failing(reason string, install func()) func() {
	return func() {
		install()
		logged := len(u.log())
		if output, err := u.runUpgrade(); err == nil || !strings.Contains(output, reason) {
			u.t.Fatalf("the upgrade gave %q (%v), want %q", output, err, reason)
		}
		if _, line, _ := strings.Cut(u.log()[logged:], "the upgrade failed"); !strings.Contains(line, reason) {
			u.t.Errorf("the log does not say %q", reason)
		}
	}
}

func (u upgradable) failingScript(reason, script string) func() {
	return u.failing(reason, func() { u.installScript(script) })
}

// failingToSave is an attempt while the journal cannot be written, as on a full disk.
func (u upgradable) failingToSave() {
	journal := filepath.Join(u.dir, "agent", "journal.jsonl")
	if err := errors.Join(os.Remove(journal), os.Mkdir(journal, 0o700)); err != nil {
		u.t.Fatal(err)
	}
	u.failing("cannot save what is being served", func() { u.install(binary) })()
	if err := os.Remove(journal); err != nil {
		u.t.Fatal(err)
	}
}

// awaitMore waits until the log has a text more often than it had before.
func (p *process) awaitMore(text string, before int) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		if strings.Count(p.log(), text) == before {
			return fmt.Errorf("ballast %s has not logged %q again", p.verb, text)
		}
		return nil
	})
}

func TestServeGoesOnAfterAnUpgradeThatFails(t *testing.T) {
	t.Parallel()
	u, files := startUpgradable(t, "serve"), t.TempDir()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	putFile(t, filepath.Join(files, "plain"), "")
	u.failsUpgrades(
		u.failing("no such file", func() { u.install(filepath.Join(files, "missing")) }),
		u.failing("permission denied", func() { u.install(filepath.Join(files, "plain")) }),
		u.failingScript("it ended with", fmt.Sprintf(`cd '%s'; head -c 1000000 "$BINARY" >half; chmod +x half; exec ./half "$@"`, files)),
		u.failingScript("exit status 3", "exit 3"),
		u.failingScript("BALLAST_LEASE", `BALLAST_LEASE=soon exec "$BINARY" "$@"`),
		u.failingScript("BALLAST_PROXY_CERT_DIR", fmt.Sprintf(`BALLAST_PROXY_CERT_DIR='%s/missing' exec "$BINARY" "$@"`, files)),
		u.failingScript("needs a restart", `BALLAST_GROUP=other exec "$BINARY" "$@"`),
		// This is what a release does that knows nothing of handovers.
		u.failingScript("exit status 1", `unset _BALLAST_UPGRADE; exec "$BINARY" ingest`),
		u.failingToSave,
		// These two fail after the old process has closed its store.
		u.failingScript("BALLAST_NATS_ADDR", fmt.Sprintf(`BALLAST_NATS_ADDR=%s exec "$BINARY" "$@"`, taken.Addr())),
		u.failingScript("BALLAST_PROXY_ADDR", fmt.Sprintf(`BALLAST_PROXY_ADDR=%s exec "$BINARY" "$@"`, taken.Addr())),
	)
}

func TestAnUpgradeFailsIfTheNewProcessWouldLeaveAServiceOut(t *testing.T) {
	t.Parallel()
	u, node, tuned := startUpgradable(t, "serve", useDriver(t, "nginx")...), backend.Start(t, "node"), api.Service("tuned")
	tuned.Options = lbr.Options{"nginxExtraConfigs": []string{"client_max_body_size 1m;"}}
	u.Succeeds(api.Add("tuned", tuned, node.Addr))
	load := backend.Repeat(t, 1, paced(*callPause, newKeptClient(t, u.url("/tuned")).post))
	u.failsUpgrades(u.failingScript("cannot serve the service", `BALLAST_NO_SNIPPETS=true exec "$BINARY" "$@"`))
	if err := load.Stop(); err != nil {
		t.Error(err)
	}
}

func TestAnUpgradeToTheFirstReleaseFails(t *testing.T) {
	t.Parallel()
	if *firstRelease == "" {
		t.Skip("it needs -first-release")
	}
	u := startUpgradable(t, "serve")
	u.failsUpgrades(u.failing("exit status 1", func() { u.install(*firstRelease) }))
}

// cutOff returns a script that takes the proxy over, and never joins. It leaves its process id in a file.
func cutOff(t *testing.T, pidFile string) string {
	return fmt.Sprintf(`echo $$ >'%s'; BALLAST_NATS_URL=nats://%s exec "$BINARY" "$@"`, pidFile, testenv.FreeAddr(t))
}

func TestAnAgentGoesOnAfterItsSuccessorIsKilled(t *testing.T) {
	t.Parallel()
	for _, driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			u, pidFile := startUpgradable(t, "agent", useDriver(t, driver)...), filepath.Join(t.TempDir(), "pid")
			u.failsUpgrades(func() {
				u.installScript(cutOff(t, pidFile))
				// The first process may have logged the same at its start.
				const cannotJoin = "cannot work with the store"
				before := strings.Count(u.log(), cannotJoin)
				u.signal(syscall.SIGUSR2)
				u.awaitMore(cannotJoin, before)
				var pid int
				if _, err := fmt.Sscan(contentOf(t, pidFile), &pid); err != nil {
					t.Fatal(err)
				}
				_ = syscall.Kill(pid, syscall.SIGKILL)
				u.awaitLog("it ended with signal: killed")
			})
		})
	}
}

func TestAProcessGoesOnAfterASuccessorThatHangs(t *testing.T) {
	t.Parallel()
	for reason, c := range map[string]struct{ verb, script string }{
		"did not ask":     {"serve", "exec sleep 600"},
		"did not come up": {"agent", cutOff(t, os.DevNull)},
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			u, web := startUpgradable(t, c.verb), backend.Start(t, "web")
			u.plane.Succeeds(api.Add("web", api.Service("web"), web.Addr))
			u.installScript(c.script)
			u.signal(syscall.SIGUSR2)
			u.awaitLog("upgrading")
			u.expect("/web", "web")
			u.awaitLog(reason)
			u.plane.succeedsPlainly(api.Add("other", api.Service("other"), web.Addr))
			u.expect("/other", "web")
		})
	}
}

func TestSignalsDuringAnUpgradeDoNoHarm(t *testing.T) {
	t.Parallel()
	u, web := startUpgradable(t, "serve"), backend.Start(t, "web")
	u.Succeeds(api.Add("web", api.Service("web"), web.Addr))
	awaitCalls, stopLoad := u.underLoad("", web)
	u.signal(syscall.SIGUSR2)
	u.awaitLog("upgrading")
	u.signal(syscall.SIGUSR2)
	testenv.Eventually(t, func() error {
		if count := len(u.successors()); count != 2 {
			return fmt.Errorf("%d processes have taken over", count)
		}
		return nil
	})
	awaitCalls()
	stopLoad()

	starts := strings.Count(u.log(), "serving NATS")
	u.signal(syscall.SIGUSR2)
	u.awaitMore("serving NATS", starts)
	u.stop()
}
