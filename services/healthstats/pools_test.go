package healthstats

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/aggregate"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/services/internal/bus"
)

// testPools drives pools through made-up time. It starts with the services "app" and "idle".
type testPools struct {
	*pools
	now      time.Time
	sequence uint64
}

func newTestPools() *testPools {
	c := &testPools{pools: newPools(health.Adaptive), now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	c.setNodes("app", health.NodesAt("a:1", "b:1"))
	c.setNodes("idle", health.NodesAt("c:1"))
	c.step()
	return c
}

func (c *testPools) step() []events.Weights {
	c.now = c.now.Add(health.Period)
	c.tick(c.now)
	return c.takeDue(c.now)
}

func (c *testPools) hear(service, data string) error {
	c.sequence++
	r, err := readReport(bus.OutcomeEntry{Data: []byte(data), Sequence: c.sequence, Stored: c.now})
	if err != nil {
		return err
	}
	return c.add(c.now, service, r)
}

const (
	sickSummary = `{"offered":40,"nodes":[{"upstream":"a:1","failures":20},{"upstream":"b:1","successes":20}]}`
	failedCall  = `{"upstream":"a:1","outcome":"failure"}`
)

func cloudEvent(kind, attributes, data string) string {
	return fmt.Sprintf(`{"specversion":"1.0","type":"ballast.outcomes.%s.v1","source":"/me",%s,"data":%s}`, kind, attributes, data)
}

func TestUnevenWeightsAreRepeatedUntilTheirServiceIsIdle(t *testing.T) {
	c := newTestPools()
	c.setNodes("app", health.NodesAt("a:1", "b:1"))
	if c.step() != nil {
		t.Error("a commit that changed no node was published")
	}
	if err := c.hear("app", sickSummary); err != nil {
		t.Fatal(err)
	}
	heard := c.now
	if first := c.step(); len(first) != 1 || first[0].Nodes[0].Weight > 0.01 {
		t.Fatalf("the next period published %+v, want a:1 shed", first)
	}

	var last events.Weights
	lastAt, shed := c.now, true
	for c.now.Sub(heard) < 2*linger {
		for _, last = range c.step() {
			if gap := c.now.Sub(lastAt); last.ServiceID != "app" || shed && gap > health.WeightsLifetime/3 {
				t.Fatalf("%s was published after a gap of %v", last.ServiceID, gap)
			}
			lastAt, shed = c.now, last.Nodes[0].Weight < 0.45
		}
	}
	if silent := lastAt.Sub(heard); silent != linger+health.Period || last.Nodes[0].Weight != 0.5 {
		t.Errorf("the last weights came after %v of silence, and are %+v", silent, last)
	}
	if len(c.active) > 0 || c.services["app"].evidence != nil {
		t.Error("an idle service still has its evidence")
	}
}

func TestEvenWeightsAreRepeatedOnlyWhileThereAreCalls(t *testing.T) {
	c, published := newTestPools(), 0
	for range 40 {
		if err := c.hear("app", `{"offered":2,"nodes":[{"upstream":"a:1","successes":1},{"upstream":"b:1","successes":1}]}`); err != nil {
			t.Fatal(err)
		}
		published += len(c.step())
	}
	if published != 10 {
		t.Errorf("published %d times in 10 s of calls", published)
	}
	var late []events.Weights
	for range 40 {
		late = append(late, c.step()...)
	}
	if len(late) != 2 || late[0].Nodes[0].CallsPerSecond == 0 || late[1].Nodes[0] != (events.NodeWeight{Upstream: "a:1", Weight: 0.5}) {
		t.Errorf("10 s of silence published %+v, want the last calls and then their end", late)
	}
}

func TestNodesShowTheirRecentCalls(t *testing.T) {
	c := newTestPools()
	c.setNodes("app", health.NodesAt("good:1", "dead:1", "ignored:1", "unused:1"))
	var last events.Weights
	for _, latency := range []int{500, 10} {
		for range 12 {
			err := c.hear("app", fmt.Sprintf(`{"offered":20,"nodes":[
				{"upstream":"good:1","successes":1,"latencyMs":%d}, {"upstream":"good:1","successes":3,"latencyMs":30},
				{"upstream":"good:1","successes":5,"timeouts":1,"ignored":2},
				{"upstream":"dead:1","failures":5}, {"upstream":"ignored:1","ignored":3}]}`, latency))
			if err != nil {
				t.Fatal(err)
			}
			if published := c.step(); published != nil {
				last = published[0]
			}
		}
	}
	want := []events.NodeWeight{
		{Upstream: "good:1", CallsPerSecond: 48, SuccessRate: new(0.9), LatencyMS: 25},
		{Upstream: "dead:1", State: events.NodeFailing, CallsPerSecond: 20, SuccessRate: new(0.0)},
		{Upstream: "ignored:1", CallsPerSecond: 12},
		{Upstream: "unused:1"},
	}
	if diff := cmp.Diff(want, last.Nodes, cmpopts.IgnoreFields(events.NodeWeight{}, "Weight")); diff != "" {
		t.Errorf("published (-want +got):\n%s", diff)
	}
}

func TestACapNeverWaits(t *testing.T) {
	free := events.Weights{Nodes: []events.NodeWeight{{Upstream: "a:1", Weight: 1}}}
	capped := events.Weights{Nodes: free.Nodes, Cap: &events.FleetCap{Admit: 0.5, Nodes: free.Nodes}}
	if differ(free, free) || !differ(free, capped) || !differ(capped, capped) || !differ(capped, free) {
		t.Error("want a publication whenever a cap is or was set, and none otherwise")
	}
}

func TestAChangeOfNodesKeepsTheEvidenceAndADeletionDropsIt(t *testing.T) {
	c := newTestPools()
	if err := c.hear("app", sickSummary); err != nil {
		t.Fatal(err)
	}
	c.step()
	c.setNodes("app", health.NodesAt("a:1", "new:1"))
	if got := c.takeDue(c.now); len(got) != 1 || got[0].Nodes[0].Weight > 0.01 || got[0].Nodes[1].Upstream != "new:1" {
		t.Errorf("with no tick, published %+v; want the new node, and a:1 still shed", got)
	}

	c.setNodes("app", nil)
	if diff := cmp.Diff([]events.Weights{{ServiceID: "app", Nodes: []events.NodeWeight{}}}, c.step()); diff != "" {
		t.Errorf("published (-want +got):\n%s", diff)
	}
	if len(c.active) > 0 || c.services["app"] != nil {
		t.Error("a deleted service is still held")
	}
}

func TestEachFormOfReportCounts(t *testing.T) {
	for name, form := range map[string]func(id int) string{
		"bare call":     func(int) string { return failedCall },
		"bare summary":  func(int) string { return sickSummary },
		"call event":    func(id int) string { return cloudEvent("call", fmt.Sprintf(`"id":"%d"`, id), failedCall) },
		"summary event": func(id int) string { return cloudEvent("summary", fmt.Sprintf(`"id":"%d"`, id), sickSummary) },
	} {
		c := newTestPools()
		for id := range 20 {
			if err := c.hear("app", form(id)); err != nil {
				t.Fatalf("%s: %v", name, err)
			}
		}
		// The summaries add up to so many calls that their load moves only gradually.
		if got := c.step(); len(got) != 1 || got[0].Nodes[0].State != events.NodeFailing || got[0].Nodes[0].Weight >= 0.49 {
			t.Errorf("%s: published %+v, want a:1 failing and losing its share", name, got)
		}
	}
}

func TestOneClientCannotTakeANodeFromTheOthers(t *testing.T) {
	c := newTestPools()
	for range 20 {
		for client, outcome := range []string{"success", "success", "success", "failure"} {
			if err := c.hear("app", fmt.Sprintf(`{"client":"%d","upstream":"a:1","outcome":%q}`, client, outcome)); err != nil {
				t.Fatal(err)
			}
		}
	}
	if got := c.step(); got[0].Nodes[0].Weight != 0.5 {
		t.Errorf("published %+v, want even weights", got)
	}
}

func TestBadReportsAreExplainedAndWakeNothing(t *testing.T) {
	c := newTestPools()
	for data, cause := range map[string]string{
		"":                                       "neither a CloudEvent nor a bare report",
		"null":                                   `needs "upstream"`,
		`{"outcome":"failure"}`:                  `needs "upstream"`,
		`{"upstream":"a:1","outcome":"meh"}`:     `unknown outcome "meh"`,
		`{"upstream":"z:1","outcome":"failure"}`: "no known node",
		`{"offered":-1}`:                         "offered is not between",
		`{"specversion":"7"}`:                    "not a valid CloudEvent",
		`{"specversion":"1.0","data_base64":1}`:  "not a valid CloudEvent",
		`{"upstream":"a:1","outcome":"success","latencyMs":1e300}`: "latencyMs",
		cloudEvent("call", `"subject":"no id"`, failedCall):        "id",
		cloudEvent("gossip", `"id":"1"`, failedCall):               "gossip",
		cloudEvent("summary", `"id":"1"`, "[]"):                    "cannot unmarshal array",
	} {
		if err := c.hear("app", data); !strings.Contains(fmt.Sprint(err), cause) {
			t.Errorf("%s gave %v, want %q", data, err, cause)
		}
	}
	if err := c.hear("stranger", failedCall); !errors.Is(err, errUnknownService) {
		t.Errorf("an unknown service gave %v", err)
	}
	if got := c.step(); got != nil || len(c.active) > 0 || len(c.services) != 2 {
		t.Errorf("published %+v, with %d services of which %d are active", got, len(c.services), len(c.active))
	}

	repeated := cloudEvent("call", `"id":"1"`, failedCall)
	if first, second := c.hear("app", repeated), c.hear("app", repeated); first != nil || !errors.Is(second, aggregate.ErrRepeated) {
		t.Errorf("an event gave %v, and its repeat %v", first, second)
	}
	if err := c.hear("app", cloudEvent("call", `"id":"2","time":"2029-12-31T23:59:00Z"`, failedCall)); !errors.Is(err, aggregate.ErrLate) {
		t.Errorf("an event that took a minute longer than its client's last gave %v", err)
	}
}

func FuzzReport(f *testing.F) {
	for _, seed := range []string{sickSummary, failedCall, cloudEvent("call", `"id":"1"`, failedCall), cloudEvent("summary", `"id":"1"`, sickSummary)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data string) {
		c := newTestPools()
		_ = c.hear("app", data)
		for _, weights := range c.step() {
			if sum := weights.Nodes[0].Weight + weights.Nodes[1].Weight; !(sum > 0.999 && sum < 1.001) {
				t.Errorf("published %+v", weights)
			}
		}
	})
}

func TestManyDueServicesAreTakenInPartsAndEachOnce(t *testing.T) {
	c := newTestPools()
	for i := range mostTaken + 1 {
		c.setNodes(fmt.Sprint(i), health.NodesAt("a:1"))
	}
	taken := map[string]bool{}
	for _, want := range []int{mostTaken, 1, 0} {
		due := c.takeDue(c.now)
		if len(due) != want {
			t.Fatalf("took %d, want %d", len(due), want)
		}
		for _, weights := range due {
			taken[weights.ServiceID] = true
		}
	}
	if len(taken) != mostTaken+1 {
		t.Errorf("%d services were taken, want %d", len(taken), mostTaken+1)
	}
}
