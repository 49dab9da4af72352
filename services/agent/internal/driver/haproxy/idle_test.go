package haproxy

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

// idleClient returns a connection that has had one call.
func (r *rig) idleClient() net.Conn {
	r.t.Helper()
	conn, err := net.Dial("tcp", r.Addr)
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { _ = conn.Close() })
	callApp(r.t, conn)
	return conn
}

func TestIdleClientsKeepOnlyAFewOldWorkersAlive(t *testing.T) {
	t.Parallel()
	r, a := newRig(t, filedriver.Config{}), backend.Start(t, "a")
	r.Start(drivertest.Service("app", "/app", a))
	held, socket := a.Hold(t, r.URL("/app")), backend.DialSocket(t, r.URL("/app"))
	var clients []net.Conn
	for i := range keptIdleWorkers + 3 {
		clients = append(clients, r.idleClient())
		r.Put(drivertest.Service(strconv.Itoa(i), "/"+strconv.Itoa(i)))
	}
	testenv.Eventually(t, func() error {
		if old := len(r.processes().old); old != keptIdleWorkers+1 {
			return fmt.Errorf("%d old workers run, want the newest %d and the one with calls", old, keptIdleWorkers)
		}
		return nil
	})
	for _, conn := range clients[len(clients)-keptIdleWorkers:] {
		callApp(t, conn)
	}
	finish(t, held)
	if err := socket.Echo("still here"); err != nil {
		t.Error(err)
	}
}

func TestIdleClientsHoldUpNeitherADrainNorAStop(t *testing.T) {
	t.Parallel()
	r, a, b := newRig(t, filedriver.Config{}), backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(drivertest.Service("app", "/app", a))
	r.idleClient()
	late := r.idleClient()
	r.Put(drivertest.Service("app", "/app", b), drivertest.Service("other", "/other"))
	r.Await(r.Drained(a), "the drain")
	a.Kill()
	callApp(t, late)

	r.idleClient()
	// The deadline is well short of the 75 s that a client may idle.
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience/2)
	defer cancel()
	if err := r.Driver.Stop(ctx); err != nil {
		t.Error(err)
	}
}
