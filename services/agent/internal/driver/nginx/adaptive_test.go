package nginx

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

const weightsLine = "changed nginx's weights"

// avoid publishes weights that give the first backend nothing.
func (r *rig) avoid(serviceID string, avoided, favoured *backend.Backend) {
	r.Publish(serviceID, map[string]float64{avoided.Addr: 0, favoured.Addr: 1})
}

// expectCalls makes 20 calls, and checks how many of them a backend gets.
func (r *rig) expectCalls(path string, b *backend.Backend, least, most int) {
	r.t.Helper()
	got := 0
	for range 20 {
		if r.Call(path).From() == b.Name {
			got++
		}
	}
	if got < least || got > most {
		r.t.Errorf("%s got %d of 20 calls to %s, want %d to %d", b.Name, got, path, least, most)
	}
}

// awaitOutcomes waits for the counts of every node that was tried, by "service address".
func (r *rig) awaitOutcomes(want map[string]events.NodeOutcomes) {
	r.t.Helper()
	got := map[string]events.NodeOutcomes{}
	testenv.Eventually(r.t, func() error {
		for id, summary := range r.Adaptive().Outcomes() {
			for _, n := range summary.Nodes {
				sum := got[id+" "+n.Upstream]
				got[id+" "+n.Upstream] = events.NodeOutcomes{
					Successes: sum.Successes + n.Successes, Failures: sum.Failures + n.Failures,
					Timeouts: sum.Timeouts + n.Timeouts, Ignored: sum.Ignored + n.Ignored, Stalled: sum.Stalled + n.Stalled,
				}
			}
		}
		if !maps.Equal(got, want) {
			return fmt.Errorf("the outcomes are %+v, want %+v", got, want)
		}
		return nil
	})
}

func TestOutcomesNameTheServiceAndItsSpelling(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		dns := &nameServer{}
		dns.names.Store("node.invalid", true)
		r := w.newRig(t, filedriver.Config{Weights: true, Settings: template.Settings{Resolver: dns}})
		shared, slow, dead := backend.Start(t, "shared"), backend.Start(t, "slow"), testenv.FreeAddr(t)
		slow.SetDelay(time.Hour)
		named, broken := withHost(service("odd id;", "/named"), "Node.invalid", shared), service("broken", "/broken")
		broken.Upstreams = []lbr.Upstream{drivertest.Upstream(dead)}
		r.Start(named, service("plain", "/plain", shared), service("hung", "/hung", slow),
			withOptions(service("slow", "/slow", slow), lbr.Options{readTimeoutOption: "50ms"}),
			withSnippet(broken, locationSnippetOption, "error_page 502 = /plain;"))

		for _, path := range []string{"/named", "/named", "/plain", "/slow", "/broken", "/unknown"} {
			r.Call(path)
		}
		impatient := http.Client{Timeout: 2 * time.Second}
		if response, err := impatient.Get(r.URL("/hung")); err == nil {
			response.Body.Close()
			t.Fatalf("a node that hangs answered %d", response.StatusCode)
		}
		r.awaitOutcomes(map[string]events.NodeOutcomes{
			"odd id; " + named.Upstreams[0].Address: {Successes: 2},
			"plain " + shared.Addr:                  {Successes: 2},
			"slow " + slow.Addr:                     {Timeouts: 1},
			"hung " + slow.Addr:                     {Timeouts: 1},
			"broken " + dead:                        {Failures: 1},
		})
	})
}

func TestWeightsLeaveDrainsAndRequestsAlone(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{Weights: true})
	old, sick, well := backend.Start(t, "old"), backend.Start(t, "sick"), backend.Start(t, "well")
	r.Start(service("app", "/app", old), withSnippet(service("sticky", "/sticky", sick, well), upstreamSnippetOption, "hash $uri consistent;"))
	call := old.Hold(t, r.URL("/app"))
	r.Put(service("app", "/app", sick, well))
	drained := r.Drained(old)

	r.avoid("sticky", sick, well)
	r.avoid("app", sick, well)
	r.awaitLogged(weightsLine, 1)
	r.expectCalls("/app", sick, 0, 0)
	if file := readFile(t, filepath.Join(r.Dir, "live", "http", "baragon_sticky.0.conf")); strings.Contains(file, "weight") {
		t.Errorf("a service that hashes got weights:\n%s", file)
	}
	r.ExpectPending(drained, "the drain of a node with a call open")
	if err := call.Finish(); err != nil {
		t.Error(err)
	}
	r.Await(drained, "the drain")
	r.Await(r.Drained(sick), "a node that only lost weight to count as drained")

	// A repeat is still no change, and a change keeps the weights.
	r.Put(service("app", "/app", sick, well))
	r.expectReloads(2)
	r.Put(service("app", "/app", sick, well, old))
	r.expectCalls("/app", sick, 0, 0)
	r.Put(service("app", "/app", sick))
	r.Expect("/app", "sick")
	r.Apply(driver.Change{Remove: []string{"app"}})
	r.Expect("/app", "404")
}

func TestTemplateThatBreaksOnWeightsAffectsNoOtherService(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{Weights: true, Baragon: loadUserFile(t)})
	sick, well := backend.Start(t, "sick"), backend.Start(t, "well")
	app := service("app", "/app", sick, well)
	r.Start(app, withTemplate(service("even-only", "/even-only", sick, well), "even-only"))
	r.avoid("even-only", sick, well)
	r.awaitLogged(`weights stay even until it next changes" service=even-only`, 1)
	r.avoid("app", sick, well)
	r.awaitLogged(weightsLine, 1)
	r.expectCalls("/app", sick, 0, 0)
	r.expectCalls("/even-only", sick, 1, 19)

	r.Put(withTemplate(app, "even-only"))
	r.expectCalls("/app", sick, 1, 19)
}

func TestAttachedNginxReportsAndTakesWeights(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{})
	documented := strings.TrimSuffix(outcomeFormat, `\t$upstream_bytes_sent`)
	system := startSystemNginx(t, fmt.Sprintf(`log_format ballast "%s"; access_log %s ballast;`, documented, filepath.Join(r.Dir, outcomeLogName)))
	system.attach(r, filedriver.Config{Weights: true})
	sick, well := backend.Start(t, "sick"), backend.Start(t, "well")
	r.Start(service("app", "/app", sick, well))
	r.avoid("app", sick, well)
	r.awaitLogged(weightsLine, 1)
	r.expectCalls("/app", sick, 0, 0)
	r.awaitOutcomes(map[string]events.NodeOutcomes{"app " + well.Addr: {Successes: 20}})
}

func TestUserTemplatesReportNothingUnlessAskedTo(t *testing.T) {
	r := byReloads.newRig(t, filedriver.Config{Baragon: loadUserFile(t)})
	r.Start(service("app", "/app", backend.Start(t, "a")))
	r.Expect("/app", "a")
	if can := r.Driver.Capabilities(); can.ReportsOutcomes || can.FollowsWeights || r.timesLogged("nginx reports no outcomes") != 1 {
		t.Errorf("the capabilities are %+v", can)
	}
	if _, err := os.Stat(filepath.Join(r.Dir, outcomeLogName)); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("looking for an access log gave %v", err)
	}
}

func TestLinesThatCannotBeReadHaveNoTries(t *testing.T) {
	for _, line := range []string{"", "\n", "app\ta:1\t200\t0.001\n", "app\ta:1, b:1\t200\t0.001\t0.001\n"} {
		if _, tries := parseCall(line, nil); len(tries) > 0 {
			t.Errorf("%q gave %+v", line, tries)
		}
	}
}

func TestOutcomeLogStaysSmall(t *testing.T) {
	log := outcomeLog{path: filepath.Join(t.TempDir(), outcomeLogName)}
	defer log.close()
	var got []string
	read := func() {
		lines, err := log.next()
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, lines)
	}
	read()
	nginx, err := os.OpenFile(log.path, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer nginx.Close()
	add := func(text string) {
		if _, err := nginx.WriteString(text); err != nil {
			t.Fatal(err)
		}
		read()
	}
	add("from before the start\n")
	add("one\ntw")
	add("o\n")
	if err := os.Remove(log.path); err != nil {
		t.Fatal(err)
	}
	add("three\n")
	if want := []string{"", "", "one\n", "two\n", "three\n"}; !reflect.DeepEqual(got, want) {
		t.Errorf("read %q, want %q", got, want)
	}

	add(strings.Repeat("flood\n", maxOutcomeLog))
	add("calm\n")
	if info, _ := nginx.Stat(); len(got[5]) > maxOutcomeLog || got[6] != "calm\n" || info.Size() != 5 {
		t.Errorf("a flood gave %d bytes and then %.20q, and left %d", len(got[5]), got[6], info.Size())
	}
}
