package e2e

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/api"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

var (
	growthRequests  = flag.Int("growth.requests", 200, "how many requests with new service ids the growth test sends")
	growthAgents    = flag.Int("growth.agents", 3, "how many agents come and go in the growth test")
	growthOver      = flag.Duration("growth.over", 0, "the time over which the growth test spreads its load")
	growthRetention = flag.Duration("growth.retention", 2*time.Second, "the retention in the growth test")
)

const shortRetention = "BALLAST_RETENTION=1s"

// entries counts what a broker's buckets hold, by the bucket's name in lower case.
func (p *process) entries() (map[string]uint64, error) {
	conn, err := nats.Connect(p.nats)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	js, _ := jetstream.New(conn)
	ctx, cancel := context.WithTimeout(p.t.Context(), 5*time.Second)
	defer cancel()
	counts, streams := map[string]uint64{}, js.ListStreams(ctx)
	for info := range streams.Info() {
		if name, isBucket := strings.CutPrefix(info.Config.Name, "KV_BALLAST_"); isBucket {
			counts[strings.ToLower(name)] = info.State.Msgs
		}
	}
	return counts, streams.Err()
}

func (p *process) holds(want map[string]uint64) error {
	got, err := p.entries()
	for bucket, count := range want {
		if err == nil && got[bucket] != count {
			return fmt.Errorf("the buckets hold %v, want %v", got, want)
		}
	}
	return err
}

func (p *process) comesToHold(want map[string]uint64) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error { return p.holds(want) })
}

// plainGC makes a process aim its next collection at twice what the last one left.
const plainGC = "GOGC=100"

// heap returns the megabytes that a new collection leaves, and at least 2. Its own scrapes make the garbage that causes one.
func (p *process) heap() float64 {
	p.t.Helper()
	read := func() (collections, bytes float64) {
		_, page, err := p.Try(http.MethodGet, "/metrics", nil)
		for name, into := range map[string]*float64{"go_gc_duration_seconds_count": &collections, "go_memstats_next_gc_bytes": &bytes} {
			_, rest, _ := strings.Cut(string(page), "\n"+name+" ")
			if _, unread := fmt.Sscan(rest, into); unread != nil {
				p.t.Fatalf("ballast %s does not show %s: %v", p.verb, name, err)
			}
		}
		return collections, bytes
	}
	first, _ := read()
	for {
		if collections, bytes := read(); collections > first+1 {
			return bytes / 2 / (1 << 20)
		}
	}
}

// pace waits for a step's turn, so that the steps take as long as -growth.over says.
func pace(began time.Time, step, steps int) {
	time.Sleep(time.Until(began.Add(*growthOver * time.Duration(step) / time.Duration(steps))))
}

// churn sends a multiple of four requests that leave no service: a removal for an
// unknown one, a refused request, and a service that is made and deleted.
func (p *process) churn(requests int) error {
	var clients errgroup.Group
	clients.SetLimit(16)
	began := time.Now()
	for i := range requests / 4 {
		pace(began, i, requests/4)
		made, refused := api.Service(fmt.Sprint("made-", i)), api.Service(fmt.Sprint("refused-", i))
		refused.Groups = []string{fmt.Sprint("unknown-", i)}
		clients.Go(func() error {
			for _, request := range []lbr.Request{
				api.Remove(fmt.Sprint("remove-", i), api.Service(fmt.Sprint("unknown-", i)), sampleUpstream),
				api.Add(refused.ID, refused, sampleUpstream), api.Add(made.ID, made, sampleUpstream), api.Delete("delete-"+made.ID, made),
			} {
				want := map[bool]lbr.State{true: lbr.Invalid, false: lbr.Success}[request.ID == refused.ID]
				if got, err := api.Fetch[lbr.Response](p.Client, http.MethodPost, "/request"+api.Wait, api.JSON(request)); got.State != want {
					return fmt.Errorf("request %s is %s: %s (%w)", request.ID, got.State, got.Message, err)
				}
			}
			return nil
		})
	}
	return clients.Wait()
}

func TestNothingGrowsForEver(t *testing.T) {
	t.Parallel()
	broker := start(t, "nats", plainGC)
	processes := []*process{
		broker.join("ingest", plainGC), broker.join("worker", plainGC, fmt.Sprint("BALLAST_RETENTION=", *growthRetention)),
		broker.join("agent", plainGC), broker.join("health-stats", plainGC), broker,
	}
	ingest, agent := processes[0], processes[2]
	ingest.Succeeds(api.Add("kept", api.Service("kept"), backend.Start(t, "node").Addr))
	report := func(stage string) (heaps []float64) {
		entries, _ := broker.entries()
		line := ""
		for _, p := range processes {
			heaps = append(heaps, p.heap())
			line += fmt.Sprintf(", %s %.1f MB", p.verb, heaps[len(heaps)-1])
		}
		t.Logf("%s: %v%s", stage, entries, line)
		return heaps
	}
	// These are the service and its lock, and an agent and two leases.
	want := map[string]uint64{"state": 2, "fleet": 3, "weights": 1}
	broker.comesToHold(want)
	before := report("before")

	began, churned := time.Now(), make(chan error, 1)
	go func() { churned <- ingest.churn(*growthRequests) }()
	visitor := prepare(t, "agent", "BALLAST_NATS_URL=nats://"+broker.nats)
	for i := range *growthAgents {
		pace(began, i, *growthAgents)
		name := fmt.Sprint("visitor-", i)
		visitor.set("BALLAST_AGENT_ID="+name, "BALLAST_GROUP="+[]string{"default", name}[i%2], "BALLAST_DATA_DIR="+filepath.Join(visitor.dir, name))
		visitor.launch()
		visitor.awaitLog(`"agent":"` + name + `"`)
		visitor.stop()
	}
	if err := <-churned; err != nil {
		t.Fatal(err)
	}
	report(fmt.Sprint("after a load of ", time.Since(began).Round(time.Second)))

	// The expiry is one more entry, and of the requests bucket only the checkpoint is left.
	maps.Copy(want, map[string]uint64{"state": 3, "requests": 1})
	for deadline := time.Now().Add(3 * *growthRetention); broker.holds(want) != nil && time.Now().Before(deadline); {
		time.Sleep(*growthRetention / 20)
	}
	broker.comesToHold(want)
	for i, p := range processes {
		slack := map[bool]float64{true: 32, false: 3}[p == broker]
		testenv.Eventually(t, func() error {
			if now := p.heap(); now > before[i]+slack {
				return fmt.Errorf("the heap of ballast %s has grown from %.1f MB to %.1f MB", p.verb, before[i], now)
			}
			return nil
		})
	}
	report("after the retention")
	agent.expect("/kept", "node")
	ingest.Succeeds(api.Add("again", api.Service("made-0"), backend.Start(t, "again").Addr))
	agent.expect("/made-0", "again")
}

func TestIDsThatNeverExistedLeaveNoState(t *testing.T) {
	t.Parallel()
	serve := start(t, "serve")
	web, rival := api.Service("web"), api.Service("rival")
	rival.BasePath = web.BasePath
	serve.Succeeds(api.Add("add", web, sampleUpstream), api.Remove("remove", api.Service("a"), sampleUpstream), api.Delete("delete", api.Service("b")))
	serve.Ends(api.Add("conflict", rival, sampleUpstream), lbr.Invalid, "base path conflicts")
	serve.comesToHold(map[string]uint64{"state": 3, "weights": 1})

	serve.Succeeds(api.Add("made", api.Service("rival"), backend.Start(t, "node").Addr))
	serve.expect("/rival", "node")
}

func TestAnAgentThatWasAwayPastTheRetentionConverges(t *testing.T) {
	c, ingest, worker, away := newSmallCluster(t)
	worker.set(shortRetention, "BALLAST_AGENT_TIMEOUT=3s")
	staying, stats := c.addAgent("staying"), c.named[c.add("health-stats", 1)[0]]
	for _, agent := range []*process{away, staying} {
		agent.set("BALLAST_HEARTBEAT=300ms")
	}
	c.launchAll()
	c.awaitHealth()
	old, next := backend.Start(t, "old"), backend.Start(t, "next")
	kept, gone, again := api.Service("kept"), api.Service("gone"), api.Service("again")
	for _, service := range []lbr.Service{kept, gone, again} {
		ingest.settles(api.Add("add-"+service.ID, service, old.Addr))
		ingest.settles(api.Add("repeat-"+service.ID, service, old.Addr))
	}
	away.kill()
	ingest.Succeeds(api.Delete("delete-gone", gone), api.Delete("delete-again", again))
	broker := c.named[c.brokers[0]]
	broker.comesToHold(map[string]uint64{"state": 3, "weights": 1})

	// The store no longer knows where the service was, but the agent may still route for it.
	gone.Groups = []string{"other"}
	ingest.Ends(api.Remove("late", gone, old.Addr), lbr.Success, "default/lb is cut off")
	broker.comesToHold(map[string]uint64{"state": 3})
	for _, p := range []*process{worker, stats} {
		p.stop()
		p.start()
	}
	ingest.Succeeds(api.Add("made-again", again, next.Addr))
	staying.expect("/again", "next")

	away.start()
	c.awaitHealth()
	away.comesTo("/gone", "404")
	away.comesTo("/again", "next")
	away.expect("/kept", "old")
}

func TestExpiryDoesNotHideARestoredStore(t *testing.T) {
	t.Parallel()
	broker, node := start(t, "nats"), backend.Start(t, "node")
	ingest, worker, agent := broker.join("ingest"), broker.join("worker"), broker.join("agent")
	busy := api.Service("busy")
	for i := range 5 {
		ingest.Succeeds(api.Add(fmt.Sprint("busy-", i), busy, node.Addr))
	}
	ingest.Succeeds(api.Delete("delete", busy))
	backup := t.TempDir()
	broker.stop()
	if err := os.CopyFS(backup, os.DirFS(broker.dir)); err != nil {
		t.Fatal(err)
	}
	broker.start()
	ingest.Succeeds(api.Add("later", api.Service("later"), node.Addr))
	for _, p := range []*process{agent, worker, broker} {
		p.stop()
	}

	// The restored store lacks the service, and expires a deletion of a higher generation before the agent is back.
	broker.set("BALLAST_DATA_DIR=" + backup)
	broker.start()
	broker.join("worker", shortRetention, "BALLAST_LEASE=2s")
	broker.comesToHold(map[string]uint64{"state": 1})
	agent.start()
	agent.awaitLog("the store has gone back in time")
	agent.expect("/later", "node")
}

func TestWhatTheFirstReleaseLeftBehindExpires(t *testing.T) {
	t.Parallel()
	broker := prepare(t, "nats")
	broker.unpack(formatSample)
	broker.start()
	broker.join("worker", shortRetention)
	// Two services, a lock and the expiry are left, and of the fleet only the worker's lease.
	broker.comesToHold(map[string]uint64{"state": 4, "fleet": 1})
	agent := broker.join("agent", "BALLAST_DATA_DIR="+broker.dir)
	agent.expect("/idle", "503")
	broker.join("ingest").Succeeds(api.Add("again", api.Service("gone"), backend.Start(t, "node").Addr))
	agent.expect("/gone", "node")
}
