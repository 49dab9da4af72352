package haproxy

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"slices"
	"syscall"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// entries collects an access log.
type entries struct{ drivertest.CallLog }

// await returns the first entry of a call to /app.
func (e *entries) await(t *testing.T) (found accesslog.Entry) {
	t.Helper()
	const uri = "/app"
	testenv.Eventually(t, func() error {
		all := e.All()
		i := slices.IndexFunc(all, func(entry accesslog.Entry) bool { return entry.URI == uri })
		if i < 0 {
			return fmt.Errorf("%q is not among %+v", uri, all)
		}
		found = all[i]
		return nil
	})
	return found
}

func TestStreamIsCountedAtItsHeaderAndLoggedAtItsEnd(t *testing.T) {
	t.Parallel()
	var log entries
	r, a := newRig(t, filedriver.Config{AccessLog: log.Record}), backend.Start(t, "a")
	r.Start(drivertest.Service("app", "/app", a))
	stream := a.Stream(t, r.URL("/app"))
	r.AwaitOutcomes("app", 1, 0)
	if early := log.All(); len(early) > 0 {
		t.Errorf("an open call has the entry %+v", early)
	}
	finish(t, stream)
	log.await(t)
	if again := r.Adaptive().Outcomes(); len(again) > 0 {
		t.Errorf("the call was counted again: %+v", again)
	}

	// A stopping worker has only the record at the call's end.
	held := a.Hold(t, r.URL("/app/held"))
	r.Apply(driver.Change{ForceReload: true, SkipCheck: true})
	finish(t, held)
	r.AwaitOutcomes("app", 1, 0)
}

func TestCallOutlivesItsServiceInTheAccessLog(t *testing.T) {
	t.Parallel()
	var log entries
	var dns zone
	r, a := newRig(t, filedriver.Config{AccessLog: log.Record, NoWeights: true, Settings: template.Settings{Resolver: &dns}}), backend.Start(t, "a")
	name := dns.add(a)
	r.Start(withUpstreams(drivertest.Service("app", "/app"), name))
	call := a.Hold(t, r.URL("/app"))
	r.Apply(driver.Change{Remove: []string{"app"}})
	finish(t, call)
	if got := log.await(t); got.Service != "app" || got.Upstream != name || got.Status != http.StatusOK {
		t.Errorf("got %+v", got)
	}
}

func TestCallsOfAnAdoptedProxyAreLogged(t *testing.T) {
	t.Parallel()
	var log entries
	cfg := filedriver.Config{}
	r, a := newTLSRig(t, &cfg), backend.Start(t, "a")
	app := drivertest.Service("app", "/app", a)
	r.Start(app)
	replaceAgent := func() {
		r.abandon()
		// As in an upgrade, the earlier agent exits only once the next has started.
		earlier := r.driver()
		r.Start(app)
		// A child that another test is starting would keep the socket open, and take records.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
		earlier.logs.close()
	}
	cfg.AccessLog = log.Record
	replaceAgent()
	call := a.Hold(t, r.URL("/app"))
	replaceAgent()
	finish(t, call)
	log.await(t)
}

func TestOnlyCallsAreLogged(t *testing.T) {
	t.Parallel()
	var log entries
	r := newTLSRig(t, &filedriver.Config{AccessLog: log.Record})
	r.Start()
	dial := func(addr string) net.Conn {
		conn, err := net.Dial("tcp", addr)
		if err != nil {
			t.Fatal(err)
		}
		return conn
	}
	for _, conn := range []net.Conn{dial(r.Addr), dial(r.TLSAddr), r.dialTLS("h2"), r.dialTLS("http/1.1")} {
		_ = conn.Close()
	}
	conn := dial(r.Addr)
	defer conn.Close()
	fmt.Fprint(conn, "not HTTP\r\n\r\n")
	if _, err := bufio.NewReader(conn).ReadString('\n'); err != nil {
		t.Fatal(err)
	}
	r.Stop()
	if all := log.All(); len(all) != 1 || all[0].Status != http.StatusBadRequest || all[0].Client != "127.0.0.1" {
		t.Errorf("got %+v, want one entry for the call that could not be read", all)
	}
}
