package nginx

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

type loggedCalls struct{ drivertest.CallLog }

// are compares the URI, service and upstream of each entry.
func (l *loggedCalls) are(want ...string) error {
	got := lists.Map(l.All(), func(e accesslog.Entry) string { return strings.TrimSpace(e.URI + " " + e.Service + " " + e.Upstream) })
	if slices.Sort(got); !slices.Equal(got, want) {
		return fmt.Errorf("the log has %q, want %q", got, want)
	}
	return nil
}

func TestAccessLogHasEachCallOnce(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		var log loggedCalls
		r := w.newRig(t, filedriver.Config{NoWeights: true})
		a := backend.Start(t, "a")
		services := all(service("app", "/app", a), withDomain(service("own", "/own", a), "own.test"))
		r.Start(services...)
		r.abandon()
		r.cfg.AccessLog = log.Record
		r.Start(append(services, withHost(service("a b", "/gone"), "localhost", a))...)

		// The first goes through the location that services with no domain share.
		r.Call("/app/1", backend.Host("own.test"))
		r.Call("/missing", backend.Host("own.test"))
		held := a.Hold(t, r.URL("/gone"))
		r.Apply(driver.Change{Remove: []string{"a b"}})
		if err := held.Finish(); err != nil {
			t.Fatal(err)
		}
		want := []string{"/app/1 app " + a.Addr, "/gone a b " + strings.Replace(a.Addr, "127.0.0.1", "localhost", 1), "/missing"}
		testenv.Eventually(t, func() error { return log.are(want...) })

		r.abandon()
		r.Call("/own/while-down", backend.Host("own.test"))
		r.Start(services...)
		if _, truncates := r.Driver.(*Driver).calls.file.(*outcomeLog); !truncates {
			want = append(want, "/own/while-down own "+a.Addr)
			r.Call("/x-last")
			r.Stop()
			if err := log.are(append(want, "/x-last")...); err != nil {
				t.Error(err)
			}
		}
	})
}

func TestHTTPSAndAccessLogUnderUserTemplates(t *testing.T) {
	var log loggedCalls
	r := byReloads.newRig(t, filedriver.Config{Baragon: loadUserFile(t), AccessLog: log.Record})
	r.serveHTTPS()
	a := backend.Start(t, "a")
	r.Start(service("app", "/app", a))
	if answer, err := backend.Call(r.TLSURL("/app"), backend.Host(drivertest.Host)); err != nil || answer.From() != "a" {
		t.Errorf("a call over HTTPS got %s, and the error %v", answer.From(), err)
	}
	testenv.Eventually(t, func() error { return log.are("/app app " + a.Addr) })
}

// A line gives an entry only with all of its fields, and never one with a negative time.
func FuzzCallLine(f *testing.F) {
	f.Add("1.500\t0.100\tb\t\t10.0.0.1:1, unix:502.sock\t0.050, -\t::1\thttp\tHTTP/1.1\tGET\th\t/\\\"\\u0001\ta\\tb\t200\t5\t12\n")
	f.Fuzz(func(t *testing.T, line string) {
		if e, _, ok := parseEntry(line); ok && (strings.Count(line, "\t") != strings.Count(callFormat, `\t`) || e.UpstreamTime < 0 || e.Duration < e.UpstreamTime) {
			t.Errorf("got %+v", e)
		}
	})
}
