package nginx

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// putMeanwhile returns a channel that is closed once the service has been put.
func (r *rig) putMeanwhile(s driver.Service) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		if _, err := r.Driver.Apply(r.t.Context(), driver.Change{Put: all(s)}); err != nil {
			r.t.Error(err)
		}
	}()
	r.t.Cleanup(func() { r.Await(done, "the change") })
	return done
}

func TestReloadWaitsForFreeProcessSlots(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(service("app", "/app", a))
	r.locked(func(d *Driver) {
		m := d.nginx.(*managed)
		m.maxChildren = 2 * m.workers
	})
	call := a.Hold(t, r.URL("/app"))
	r.Put(service("app", "/app", b))

	put := r.putMeanwhile(service("app", "/app", a))
	r.ExpectPending(put, "a reload with no free slots")
	r.Expect("/app", "b")
	if err := call.Finish(); err != nil {
		t.Error(err)
	}
	r.Await(put, "the change")
	r.Expect("/app", "a")
}

func TestReloadByHandIsNotTakenForTheAgents(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	old, fresh, gates := backend.Start(t, "old"), backend.Start(t, "new"), t.TempDir()
	on := func(node *backend.Backend) driver.Service {
		return withSnippet(service("app", "/app", node), locationSnippetOption, "include "+gates+"/*;")
	}
	r.Start(on(old))

	// nginx stops at each named pipe until that is opened, and by the first it has read the upstreams.
	first, second := filepath.Join(gates, "1"), filepath.Join(gates, "2")
	for _, gate := range []string{first, second} {
		if err := syscall.Mkfifo(gate, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	pass := func(gate string) {
		writeFile(t, gate, "")
		if err := os.Remove(gate); err != nil {
			t.Fatal(err)
		}
	}
	signal(t, r.master(), syscall.SIGHUP)
	pass(first)
	put := r.putMeanwhile(on(fresh))
	r.ExpectPending(put, "a change during another reload")
	pass(second)

	r.Await(put, "the change")
	r.Expect("/app", "new")
}
