package e2e

import (
	"cmp"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ballast-lb/ballast/e2e/chaos"
	"github.com/ballast-lb/ballast/internal/testenv"
)

var (
	chaosSeed      = flag.Uint64("chaos.seed", 1, "the seed of the faults and the requests")
	chaosFaults    = flag.Int("chaos.faults", 0, "how many faults to inject, long ones among them; 0 makes the run short")
	chaosRequests  = flag.Int("chaos.requests", 300, "the fewest requests, spread over the faults")
	chaosRound     = flag.Int("chaos.round", 0, "the number of the only round to play; 0 plays all")
	chaosRetention = flag.Duration("chaos.retention", 45*time.Second, "BALLAST_RETENTION in a long run; it must outlast a round, or a POST that a fault held up is a new request")
	chaosLogs      = flag.String("chaos.logs", "", "a folder in which to keep each process's log")
)

// roundsPerStage is how many rounds a health check or a rollout may last, before the faults wait for it to end.
const roundsPerStage = 3

// TestChaos is not parallel, since its processes need the whole of a small machine.
func TestChaos(t *testing.T) {
	long := *chaosFaults > 0
	c := newCluster(t)
	if *chaosLogs != "" {
		defer c.keepLogs(*chaosLogs)
	}
	cast := chaos.Cast{Brokers: c.brokers, Kinds: [][]string{c.add("ingest", 2), c.add("worker", 2), c.add("health-stats", 2), nil}}
	proxies := map[string]string{}
	for _, driver := range drivers {
		proxies[driver] = c.addAgent(driver, useDriver(t, driver)...).url("")
		cast.Kinds[3] = append(cast.Kinds[3], driver)
	}
	cast.Agents = c.agents
	var retention time.Duration
	if long {
		retention = *chaosRetention
		for _, p := range c.named {
			p.set(fmt.Sprint("BALLAST_RETENTION=", retention))
		}
	}
	c.launchAll()
	c.awaitHealth()

	load := chaos.StartLoad(t, *chaosSeed, []string{c.named["ingest-1"].URL, c.named["ingest-2"].URL}, proxies)
	rounds := chaos.Plan(*chaosSeed, cast, cmp.Or(*chaosFaults, 8), long)
	if *chaosRound < 0 || *chaosRound > len(rounds) {
		t.Fatalf("-chaos.round is %d, and the plan has %d rounds", *chaosRound, len(rounds))
	}
	tally := map[string]int{}
	var recoveries []time.Duration
	for i, round := range rounds {
		if *chaosRound != 0 && *chaosRound != i+1 {
			continue
		}
		t.Logf("round %d at %s (%v): %+v", i+1, time.Now().Format("15:04:05.000"), load.Now().Round(time.Millisecond), round)
		endRound := load.BeginRound()
		recoveries = append(recoveries, c.playWithAccident(i+1, round, load))
		endRound()
		if (i+1)%roundsPerStage == 0 {
			load.AwaitStages()
		}
		for *chaosRound == 0 && load.Requests() < *chaosRequests*(i+1)/len(rounds) {
			load.AwaitProgress(1)
		}
		countFaults(tally, round)
	}

	history := load.Finish()
	history.Retention, history.End.Splits = retention, c.storedRollouts()
	if long && *chaosRound == 0 && (history.Gates().Struck == 0 || history.Rollouts().Struck == 0) {
		t.Error("no fault came during a gate, or none during a rollout's step")
	}
	shown := map[chaos.Rule]int{}
	for _, violation := range chaos.Check(history) {
		shown[violation.Rule]++
		if shown[violation.Rule] <= 10 {
			t.Errorf("broken: %s: %s", violation.Rule, violation.Detail)
		}
	}
	slices.Sort(recoveries)
	t.Logf("seed %d took %v: faults %v; %s; after healing, every client had moved on in a median of %v and at most %v; breaches %v",
		*chaosSeed, load.Now().Round(time.Second), tally, history.Summary(), recoveries[len(recoveries)/2], slices.Max(recoveries), shown)
}

func countFaults(tally map[string]int, round chaos.Round) {
	for _, fault := range round.Faults {
		tally[string(fault.Action)]++
	}
	if round.Accident != "" {
		tally[string(round.Accident)]++
	}
}

// play injects a round's faults and heals them. It returns how long it then took until every client had moved on.
func (c *cluster) play(round chaos.Round, load *chaos.Load) time.Duration {
	c.t.Helper()
	began := load.Now()
	var stopping sync.WaitGroup
	for _, fault := range round.Faults {
		load.NoteStrike(fault)
		c.inject(fault, &stopping)
		time.Sleep(round.Gap)
	}
	time.Sleep(round.Hold)

	c.network.Heal()
	for _, p := range c.named {
		p.signal(syscall.SIGCONT)
	}
	healed := load.Now()
	stopping.Wait()
	relaunched := load.Now()
	for _, fault := range round.Faults {
		if fault.Action == chaos.Wipe {
			c.named[fault.Target].wipe()
		}
		if restarts(fault) {
			c.named[fault.Target].launch()
		}
	}
	load.AwaitProgress(1)
	recovery := (load.Now() - healed).Round(time.Millisecond)

	c.awaitHealth()
	load.Review()
	// The second step began with every agent in its group, so all have confirmed it.
	load.AwaitProgress(2)
	for _, fault := range round.Faults {
		if slices.Contains(c.agents, fault.Target) {
			outage := chaos.Outage{Span: chaos.Span{From: began}, Agent: fault.Target, Restarted: restarts(fault)}
			if fault.Action == chaos.Stop {
				outage.Back = relaunched
			}
			load.AddOutage(outage)
		}
	}
	return recovery
}

func restarts(fault chaos.Fault) bool {
	return fault.Action == chaos.Kill || fault.Action == chaos.Stop || fault.Action == chaos.Wipe
}

func (c *cluster) inject(fault chaos.Fault, stopping *sync.WaitGroup) {
	switch p := c.named[fault.Target]; fault.Action {
	case chaos.Kill, chaos.Wipe:
		p.kill()
	case chaos.Stop:
		stopping.Go(p.stop)
	case chaos.Pause:
		p.signal(syscall.SIGSTOP)
	case chaos.Isolate:
		c.network.Cut(fault.Target, c.names...)
	case chaos.Split:
		c.network.Cut(fault.Target, c.brokers...)
	case chaos.Sever:
		c.network.Cut(fault.Target, c.brokers[(slices.Index(c.brokers, fault.Target)+1)%len(c.brokers)])
	}
}

// storedRollouts reads the store itself, since no route shows a split. It returns the services that have one.
func (c *cluster) storedRollouts() (services []string) {
	c.t.Helper()
	js, _ := jetstream.New(c.named[c.brokers[0]].bus().Conn)
	testenv.Eventually(c.t, func() error {
		const keys = "$KV.BALLAST_STATE.svc.>"
		stream, err := js.Stream(c.t.Context(), "KV_BALLAST_STATE")
		if err != nil {
			return err
		}
		info, err := stream.Info(c.t.Context(), jetstream.WithSubjectFilter(keys))
		if err != nil || len(info.State.Subjects) == 0 {
			return cmp.Or(err, errors.New("the store has no service"))
		}
		services = nil
		for subject := range info.State.Subjects {
			var event struct {
				Data struct {
					ID      string
					Rollout json.RawMessage
				}
			}
			msg, err := stream.GetLastMsgForSubject(c.t.Context(), subject)
			if err != nil {
				return err
			}
			if err := json.Unmarshal(msg.Data, &event); err != nil || event.Data.ID == "" {
				return errors.Join(fmt.Errorf("%s holds no service: %s", subject, msg.Data), err)
			}
			if event.Data.Rollout != nil {
				services = append(services, event.Data.ID)
			}
		}
		return nil
	})
	return services
}

func (c *cluster) keepLogs(dir string) {
	err := os.MkdirAll(dir, 0o700)
	for name, p := range c.named {
		err = cmp.Or(err, os.WriteFile(filepath.Join(dir, name+".log"), []byte(p.log()), 0o600))
	}
	if err != nil {
		c.t.Error(err)
	}
}
