// Package testenv gives tests real programs, free ports and a way to wait.
package testenv

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/gofrs/flock"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
)

// Patience bounds every wait. Only a failing test waits this long.
const Patience = 60 * time.Second

// startDir is the folder of the package under test. A test may change the working folder later.
var startDir, _ = os.Getwd()

// Root returns the top folder of the checkout. It does not use the source's path, which -trimpath removes.
func Root() string {
	for dir := startDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.work")); err == nil {
			return dir
		}
	}
	return startDir
}

// Program returns the path of a program that is installed or that `make test`
// fetched. Without it the test is skipped or, in CI, fails.
func Program(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{filepath.Join(Root(), ".tools", "bin", name), name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, name)
	return ""
}

// Missing skips a test that lacks something that `make test` fetches. In CI it fails the test.
func Missing(t testing.TB, name string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is missing, and CI may skip no test", name)
	}
	t.Skipf("%s is missing: install it, or run `make test` to fetch it", name)
}

// FreeAddr returns a loopback address that is the test's own until it ends.
//
// The port lies below the kernel's ephemeral range, so no outgoing connection
// takes it, and a file lock keeps it from tests in other processes.
func FreeAddr(t testing.TB) string {
	t.Helper()
	const firstPort, ports = 20000, 10000
	locks := filepath.Join(os.TempDir(), fmt.Sprintf("ballast-test-ports-%d", os.Getuid()))
	if err := os.MkdirAll(locks, 0o700); err != nil {
		t.Fatal(err)
	}
	for range ports {
		addr := fmt.Sprintf("127.0.0.1:%d", firstPort+rand.IntN(ports))
		lock := flock.New(filepath.Join(locks, addr))
		if held, _ := lock.TryLock(); !held {
			continue
		}
		t.Cleanup(func() { _ = lock.Unlock() })
		// Dialing, unlike listening, leaves no socket for a forked child to inherit.
		conn, err := net.DialTimeout("tcp", addr, time.Second)
		if err != nil {
			return addr
		}
		_ = conn.Close()
	}
	t.Fatal("no free port on loopback")
	return ""
}

// Eventually waits until check returns nil, and fails the test with its last error if it never does.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	delays := backoff.New(time.Millisecond, 50*time.Millisecond)
	for {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("still not so after %v: %v", Patience, err)
		}
		time.Sleep(delays.Next())
	}
}

// Log returns a logger whose lines show when the test fails.
func Log(t testing.TB) *slog.Logger {
	return slog.New(slog.NewTextHandler(t.Output(), nil))
}

// Run calls run in the background until stop is called or the test ends. An error fails the test.
func Run(t testing.TB, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(ctx); err != nil {
			t.Errorf("stopped with an error: %v", err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}
