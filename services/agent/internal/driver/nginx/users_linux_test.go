package nginx

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// TestWithTheRightsItHas does all that depends on who runs the agent: under root, nginx's workers are another user's.
func TestWithTheRightsItHas(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{Weights: true})
		r.Dir = filepath.Join(r.Dir, "closed", "nginx")
		// The folders are as a strict umask makes them.
		if err := os.MkdirAll(filepath.Join(r.Dir, "live"), 0o700); err != nil {
			t.Fatal(err)
		}
		pair := r.serveHTTPS()
		r.Start()
		r.expectCertificate("", pair)

		// In a newer nginx, HTTPS turns on HTTP/2 for the plain port too, whose clients then hold every drain.
		r.abandon()
		r.TLSAddr, r.cfg.TLSAddr = "", ""
		old, fresh := backend.Start(t, "old"), backend.Start(t, "new")
		r.Start(service("app", "/app", old), withSnippet(service("chat", "/chat", fresh), locationSnippetOption, "proxy_request_buffering on;"))

		body := strings.Repeat("enough to need a temporary file ", 1<<15)
		if answer := r.Call("/chat", backend.Post(body)); answer.Received.Body != body {
			t.Errorf("a large body gave status %d", answer.Status)
		}
		socket := backend.DialSocket(t, r.URL("/chat"))
		r.Put(service("app", "/app", fresh))
		r.Await(r.Drained(old), "a drain beside another service's WebSocket")
		if err := socket.Echo("still here"); err != nil {
			t.Error(err)
		}
	})
}

func TestWithFewerRights(t *testing.T) {
	t.Parallel()
	nginx := testenv.Program(t, "nginx")
	if os.Geteuid() != 0 {
		t.Skip("only root can run the test with fewer rights")
	}
	t.Run("RootInAContainer", func(t *testing.T) {
		const dropFromBoundingSet, capSysPtrace = 24, 19
		// The child inherits the loss from this thread, which ends with the test.
		runtime.LockOSThread()
		if _, _, errno := syscall.RawSyscall(syscall.SYS_PRCTL, dropFromBoundingSet, capSysPtrace, 0); errno != 0 {
			t.Skipf("cannot give up a capability: %v", errno)
		}
		rerun(t, nil)
	})
	t.Run("AnotherUser", func(t *testing.T) {
		nobody := &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		probe := exec.CommandContext(t.Context(), nginx, "-v")
		if probe.SysProcAttr = nobody; probe.Run() != nil {
			t.Skipf("another user cannot run %s", nginx)
		}
		rerun(t, nobody)
	})
}

func rerun(t *testing.T, attributes *syscall.SysProcAttr) {
	t.Helper()
	// Another user cannot reach the folder that the test binary is in.
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.v", "-test.run=^TestWithTheRightsItHas$")
	cmd.Dir, cmd.SysProcAttr = "/", attributes
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	if output, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(output), "--- PASS") {
		t.Errorf("%v:\n%s", err, output)
	}
}
