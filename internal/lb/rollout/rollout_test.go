package rollout_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/rollout"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

func weighted(address string, weight int) lbr.Upstream {
	return lbr.Upstream{Address: address, Weight: lbr.NewWeight(weight)}
}

func TestSplitMovesEachAddressPartOfTheWay(t *testing.T) {
	t.Parallel()
	a, b, c, n := weighted("a", 100), weighted("b", 100), weighted("c", 100), weighted("n", 100)
	inGroup, drained := lbr.Upstream{Address: "n", Group: "canary"}, lbr.Upstream{Address: "d", Drained: true}
	for name, test := range map[string]struct {
		before, after []lbr.Upstream
		percent       int
		want          string
		share         float64
	}{
		"three for one":      {[]lbr.Upstream{a, b, c}, []lbr.Upstream{n}, 5, "a=1000 b=1000 c=1000 n=158 ", 0.05},
		"one of three":       {[]lbr.Upstream{a, b, c}, []lbr.Upstream{b, c, n}, 25, "a=750 b=1000 c=1000 n=250 ", 0.25 / 3},
		"uneven":             {[]lbr.Upstream{weighted("a", 300), b}, []lbr.Upstream{n}, 50, "a=750 b=250 n=1000 ", 0.5},
		"old stays listed":   {[]lbr.Upstream{a, drained}, []lbr.Upstream{weighted("a", 0), drained, n}, 50, "a=1000 n=1000 ", 0.5},
		"one in two groups":  {[]lbr.Upstream{a}, []lbr.Upstream{n, inGroup}, 50, "a=1000 n=1000 n=1000 ", 0.5},
		"never rounded to 0": {[]lbr.Upstream{a}, []lbr.Upstream{weighted("m", 1), weighted("n", 999)}, 1, "a=1000 m=1 n=10 ", 0.01},
	} {
		upstreams, share := rollout.Split(test.before, test.after, test.percent)
		got := ""
		for _, upstream := range upstreams {
			got += fmt.Sprint(upstream.Address, "=", upstream.Weight, " ")
		}
		if got != test.want || math.Abs(share-test.share) > 1e-9 {
			t.Errorf("%s: got %swith a share of %v, want %swith %v", name, got, share, test.want, test.share)
		}
	}
}

func TestTallySumsEachSide(t *testing.T) {
	t.Parallel()
	var start time.Time
	tally := rollout.NewTally(start, 7)
	tally.SetUpstreams([]lbr.Upstream{{Address: "a"}, {Address: "m"}, {Address: "n"}}, []string{"m", "n"})
	for _, outcomes := range []events.NodeOutcomes{
		{Upstream: "a", Successes: 1, Ignored: 9, LatencyMS: 10},
		{Upstream: "a", Successes: 3, Failures: 1, LatencyMS: 30},
		{Upstream: "a", Successes: 5},
		{Upstream: "m", Failures: 3, Timeouts: 1, Stalled: 1},
		{Upstream: "n", Successes: 1, Failures: 5, LatencyMS: 5},
		{Upstream: "removed", Failures: 100},
	} {
		tally.Add(outcomes)
	}
	nodes := []events.NodeWeight{{Upstream: "a", State: events.NodeFull}, {Upstream: "m", State: events.NodeFailing}, {Upstream: "n", State: events.NodeFailing}}
	want := events.Comparison{
		Request: 7, Over: lbr.Duration(time.Second),
		New: events.Side{CallStats: lbr.CallStats{Calls: 10, Failures: 9, LatencyMS: 5}, Nodes: 2, Shed: 2, Down: 1},
		Old: events.Side{CallStats: lbr.CallStats{Calls: 10, Failures: 1, LatencyMS: 25}, Nodes: 1},
	}
	if got := tally.Take(start.Add(time.Second), nodes); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := tally.Take(start.Add(2*time.Second), nil); got != (events.Comparison{Request: 7, Over: want.Over}) {
		t.Errorf("a second later, got %+v", got)
	}
}

func TestANodeThatAnswersNoneOfItsShareIsDown(t *testing.T) {
	t.Parallel()
	upstreams, brought := []lbr.Upstream{{Address: "a"}, {Address: "m"}, {Address: "n"}}, []string{"m", "n"}
	for name, test := range map[string]struct {
		// share is the published weight of each new node.
		share    float64
		outcomes []events.NodeOutcomes
		down     int
	}{
		"both hang":              {0.25, []events.NodeOutcomes{{Upstream: "a", Successes: 2}}, 2},
		"both answer 404":        {0.25, []events.NodeOutcomes{{Upstream: "a", Successes: 2}, {Upstream: "m", Ignored: 1}, {Upstream: "n", Ignored: 1}}, 2},
		"one hangs":              {0.25, []events.NodeOutcomes{{Upstream: "a", Successes: 4}, {Upstream: "m", Successes: 2}}, 1},
		"their share is small":   {0.025, []events.NodeOutcomes{{Upstream: "a", Successes: 2}}, 0},
		"every node answers 404": {0.25, []events.NodeOutcomes{{Upstream: "a", Ignored: 2}, {Upstream: "m", Ignored: 1}, {Upstream: "n", Ignored: 1}}, 0},
	} {
		tally := rollout.NewTally(time.Time{}, 7)
		weights := []events.NodeWeight{{Upstream: "a", Weight: 1 - 2*test.share}, {Upstream: "m", Weight: test.share}, {Upstream: "n", Weight: test.share}}
		var last events.Comparison
		for range 10 {
			// A new step loses nothing.
			tally.SetUpstreams(upstreams, brought)
			for _, outcomes := range test.outcomes {
				tally.Add(outcomes)
			}
			last = tally.Take(time.Time{}, weights)
		}
		if last.New.Down != test.down || last.Old.Down != 0 {
			t.Errorf("%s: got %+v, want %d new nodes down", name, last, test.down)
		}
		tally.Add(events.NodeOutcomes{Upstream: "m", Successes: 1})
		tally.Add(events.NodeOutcomes{Upstream: "n", Successes: 1})
		if got := tally.Take(time.Time{}, weights); got.New.Down != 0 {
			t.Errorf("%s: after an answer from each, got %+v", name, got)
		}
	}
}

func TestVerdictsOnSteadyTraffic(t *testing.T) {
	t.Parallel()
	side := func(calls, failures int, latencyMS float64) events.Side {
		return events.Side{CallStats: lbr.CallStats{Calls: calls, Failures: failures, LatencyMS: latencyMS}, Nodes: 4}
	}
	with := func(s events.Side, shed, down int) events.Side { s.Shed, s.Down = shed, down; return s }
	for name, test := range map[string]struct {
		newSide, oldSide events.Side
		want             rollout.Verdict
		after            time.Duration
	}{
		"equal":                       {side(5, 1, 10), side(45, 9, 10), rollout.Pass, 30 * time.Second},
		"better":                      {side(5, 0, 10), side(45, 9, 50), rollout.Pass, 30 * time.Second},
		"slower by under 2 ms":        {side(5, 0, 0.9), side(45, 0, 0.3), rollout.Pass, 30 * time.Second},
		"the old side is dead":        {side(50, 0, 10), with(side(0, 0, 0), 4, 4), rollout.Pass, 30 * time.Second},
		"a node is down on each side": {with(side(5, 0, 10), 1, 1), with(side(45, 0, 10), 1, 1), rollout.Pass, 30 * time.Second},
		"no calls":                    {side(0, 0, 0), side(0, 0, 0), rollout.TooFewCalls, 30 * time.Second},
		"failing":                     {side(5, 1, 10), side(45, 0, 10), rollout.MoreFailures, 4 * time.Second},
		"twice as slow":               {side(5, 0, 20), side(45, 0, 10), rollout.Slower, 22 * time.Second},
		"a new node is down":          {with(side(4, 0, 10), 1, 1), side(45, 0, 10), rollout.Shed, 45 * time.Second},
		"shed in part":                {with(side(1, 0, 10), 3, 0), side(49, 0, 10), rollout.Shed, 45 * time.Second},
		"no calls reach the new side": {side(0, 0, 0), side(50, 0, 10), rollout.Shed, 45 * time.Second},
		"shed in a quiet service":     {with(side(0, 0, 0), 4, 0), side(0, 0, 0), rollout.Shed, 45 * time.Second},
	} {
		evidence := rollout.NewEvidence(lbr.Rollout{Steps: []int{10, 50}, StepTime: lbr.Duration(30 * time.Second)}, 0)
		evidence.Share = 0.1
		var elapsed time.Duration
		for ; evidence.Verdict(elapsed) == rollout.Watch; elapsed += health.Period {
			evidence.Add(events.Comparison{Over: lbr.Duration(health.Period), New: test.newSide, Old: test.oldSide})
		}
		if got := evidence.Verdict(elapsed); got != test.want || (elapsed-test.after).Abs() > time.Second {
			t.Errorf("%s: verdict %d after %v, want %d after about %v", name, got, elapsed, test.want, test.after)
		}
	}
}
