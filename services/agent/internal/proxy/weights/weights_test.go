package weights

import (
	"math"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

func nodes(addresses ...string) []driver.Node {
	var s driver.Service
	for _, address := range addresses {
		s.Upstreams = append(s.Upstreams, lbr.Upstream{Address: address})
	}
	nodes, _ := s.Nodes()
	return nodes
}

// shares weighs the nodes a:80, b:80 and so on.
func shares(weights ...float64) (published events.Weights) {
	for i, weight := range weights {
		published.Nodes = append(published.Nodes, events.NodeWeight{Upstream: string(rune('a'+i)) + ":80", Weight: weight})
	}
	return published
}

func withStatic(published events.Weights, static ...int) events.Weights {
	for i, weight := range static {
		published.Nodes[i].StaticWeight = weight
	}
	return published
}

func TestOutcomesCountEachTryOnce(t *testing.T) {
	tr := NewTracker()
	tr.Put("app", nodes("Node-A", "b:80", "idle:80", "leaving:80"), time.Minute)
	for _, try := range []Attempt{
		{Address: "b:80", Outcome: health.Timeout, Extra: true},
		{Address: "node-a:80", Outcome: health.OutcomeOf(200), Latency: 0},
		{Address: "node-a:80", Outcome: health.OutcomeOf(302), Latency: 3500 * time.Microsecond},
		{Address: "node-a:80", Outcome: health.OutcomeOf(404), Latency: time.Hour},
		{Address: "b:80", Outcome: health.OutcomeOf(500), Latency: time.Hour},
		{Address: "b:80", Outcome: health.Abandoned, Latency: time.Millisecond},
		{Address: "b:80", Outcome: health.Abandoned, Latency: 2 * time.Second},
		{Address: "leaving:80", Outcome: health.Failure, Extra: true},
		{Address: "stranger:80", Outcome: health.Failure},
	} {
		tr.Count("app", try)
		tr.Count("unknown", try)
	}
	tr.Put("app", nodes("Node-A", "b:80", "idle:80"), time.Minute)

	want := map[string]events.Outcomes{"app": {Offered: 6, TimeoutMS: 60_000, Nodes: []events.NodeOutcomes{
		{Upstream: "b:80", Failures: 1, Timeouts: 2, Ignored: 1, FailureLatencyMS: 3_600_000},
		{Upstream: "Node-A", Successes: 2, Ignored: 1, LatencyMS: 2},
	}}}
	if got := tr.Outcomes(); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := tr.Outcomes(); len(got) > 0 {
		t.Errorf("reported again: %+v", got)
	}
}

func TestScaling(t *testing.T) {
	earlier := Weights{"a:80": 50}
	for name, c := range map[string]struct {
		published events.Weights
		age       time.Duration
		want      Weights
	}{
		"even":                       {published: shares(0.3333, 0.3333, 0.3334)},
		"scaled to the best node":    {published: shares(0.1, 0.3, 0.6), want: Weights{"a:80": 17, "b:80": 50}},
		"zero keeps a node in use":   {published: shares(0, 1, 1e-9), want: Weights{"a:80": 1, "c:80": 1}},
		"a node that is not listed":  {published: shares(0.8, 0.2), want: Weights{"b:80": 25}},
		"a node that is not known":   {published: shares(0.01, 0.02, 0.02, 0.95), want: Weights{"a:80": 50}},
		"all weight on unknown node": {published: shares(0, 0, 0, 1), want: earlier},
		"static weights alone":       {published: withStatic(shares(0.05, 0.1, 0.85), 50, 0, 850)},
		"static weights and health":  {published: withStatic(shares(0.1, 0.2, 0.7), 50, 0, 700), want: Weights{"c:80": 50}},
		"no nodes":                   {want: earlier},
		"negative":                   {published: shares(-0.5, 1, 0.5), want: earlier},
		"not a number":               {published: shares(math.NaN(), 0.5, 0.5), want: earlier},
		"too old":                    {published: shares(0.1, 0.3, 0.6), age: health.WeightsLifetime, want: earlier},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				tr := NewTracker()
				tr.Put("app", nodes("a:80", "b:80", "c:80"), 0)
				tr.Follow("app", shares(0.2, 0.4, 0.4), 0)
				tr.Follow("app", c.published, c.age)
				if got := tr.Uneven()["app"]; !reflect.DeepEqual(got, c.want) {
					t.Errorf("got %v, want %v", got, c.want)
				}
			})
		})
	}
}

func TestWeightsExpireFromTheirPublication(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr := NewTracker()
		tr.Put("app", nodes("a:80", "b:80"), 0)
		tr.Follow("app", shares(0.2, 0.8), time.Second)
		time.Sleep(health.WeightsLifetime - time.Second - time.Nanosecond)
		if got := tr.Uneven()["app"]; got.Of("a:80") != 25 || got.Of("b:80") != Full {
			t.Errorf("just before they expire, the weights are %v", got)
		}
		time.Sleep(time.Nanosecond)
		if uneven := tr.Uneven(); len(uneven) > 0 {
			t.Errorf("expired weights still hold: %v", uneven)
		}
	})
}

func TestRemovedServiceIsForgotten(t *testing.T) {
	tr := NewTracker()
	tr.Put("app", nodes("a:80", "b:80"), 0)
	tr.Follow("app", shares(0.2, 0.8), 0)
	tr.Count("app", Attempt{Address: "a:80"})
	tr.Remove("app")
	tr.Follow("app", shares(0.2, 0.8), 0)
	if uneven, outcomes := tr.Uneven(), tr.Outcomes(); len(uneven)+len(outcomes) > 0 {
		t.Errorf("left are %v and %v", uneven, outcomes)
	}
}
