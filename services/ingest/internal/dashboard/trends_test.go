package dashboard

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/platform/plainjson"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
)

var epoch = time.UnixMilli(1_000_000)

// busy returns even weights, for nodes that each have this many calls a second.
func busy(id string, calls float64, addresses ...string) events.Weights {
	weights := events.Weights{ServiceID: id}
	for _, address := range addresses {
		node := events.NodeWeight{Upstream: address, Weight: 1 / float64(len(addresses)), CallsPerSecond: calls}
		if calls > 0 {
			node.SuccessRate, node.LatencyMS = new(1.0), 20
		}
		weights.Nodes = append(weights.Nodes, node)
	}
	return weights
}

// play publishes the weights each second from start on, as health-stats does, and returns when it ends.
func (t *Trends) play(start time.Time, length time.Duration, watched bool, all ...events.Weights) time.Time {
	for passed := time.Duration(0); passed < length; passed += time.Second {
		now := start.Add(passed)
		for _, weights := range all {
			if watched {
				t.watch(now, weights.ServiceID)
			}
			if t.observe(now, weights.ServiceID) {
				t.add(now, weights)
			}
		}
		if passed%coarseStep == 0 {
			t.sweep(now)
		}
	}
	return start.Add(length)
}

func TestAServiceIsSampledOnlyWhileItHasCallsAndFinelyOnlyWhileWatched(t *testing.T) {
	trends := NewTrends()
	now := trends.play(epoch, time.Minute, false, busy("web", 5, "a", "b"), busy("idle", 0, "a"))
	if samples, current := trends.history(now, "web"); len(samples) != 12 || !current || len(trends.series) != 1 {
		t.Errorf("a minute gave %d samples, in one of %d series", len(samples), len(trends.series))
	}
	now = trends.play(now, time.Minute, true, busy("web", 5, "a", "b"))
	if samples, _ := trends.history(now, "web"); len(samples) != 12+60 {
		t.Errorf("a watched minute brought them to %d", len(samples))
	}
	if p := trends.trafficSummary(now, "web"); p == nil || p.Calls != 10 || trends.trafficSummary(now.Add(staleAfter), "web") != nil {
		t.Errorf("the pulse is %+v, or outlasts a silence", p)
	}
	trends.sweep(now.Add(window))
	if len(trends.series)+len(trends.watched) > 0 {
		t.Errorf("%v and %v are left", trends.series, trends.watched)
	}
}

func TestSamplesStayWithinTheBudget(t *testing.T) {
	addresses := make([]string, 500)
	for i := range addresses {
		addresses[i] = fmt.Sprint(i)
	}
	var all []events.Weights
	for i := range 20 {
		all = append(all, busy(fmt.Sprint("s", i), 1, addresses...))
	}
	trends, points := NewTrends(), 0
	trends.play(epoch, 2*window, true, all...)
	for _, s := range trends.series {
		points += len(s.samples) * len(addresses)
	}
	if points > pointBudget*11/10 || points < pointBudget/2 {
		t.Errorf("there are %d points, and the budget is %d", points, pointBudget)
	}
}

func desired(id string, addresses ...string) *events.Desired {
	state := &events.Desired{Routes: []events.Route{{Group: "edge", Domain: "shop.example", Path: "/" + id}}}
	state.Service = lbr.Service{ID: id, Groups: []string{"edge"}}
	for _, address := range addresses {
		state.Upstreams = append(state.Upstreams, lbr.Upstream{Address: address})
	}
	return state
}

func TestPlotsKeepARemovedNodeAndBreakAtAGap(t *testing.T) {
	trends := NewTrends()
	now := trends.play(epoch, 2*time.Second, true, busy("web", 5, "a", "old"))
	now = trends.play(now.Add(time.Minute), time.Second, true, busy("web", 0, "a"))
	samples, _ := trends.history(now, "web")
	view := viewOfService(record.Service{State: desired("web", "a", "a")}, busy("web", 0, "a"), samples, 1)
	if len(view.Nodes) != 2 || view.NodeCount != 1 || !view.Nodes[1].Removed || len(view.Times) != 4 {
		t.Fatalf("the view is %+v", view)
	}
	for i, want := range []string{
		`{"weight":[0.5,0.5,null,1],"success":[1,1,null,null],"latency":[20,20,null,null]}`,
		`{"weight":[0.5,0.5,null,null],"success":[1,1,null,null],"latency":[20,20,null,null]}`,
	} {
		if got, _ := json.Marshal(view.Nodes[i].Plots); string(got) != want {
			t.Errorf("%s has %s, want %s", view.Nodes[i].Upstream, got, want)
		}
	}
}

func TestAShedNodeIsOnTheFirstPage(t *testing.T) {
	addresses := []string{"a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "z"}
	weights := busy("web", 5, addresses...)
	weights.Nodes[11].Weight = 0.001
	view := viewOfService(record.Service{State: desired("web", addresses...)}, weights, nil, 1)
	if top := view.Nodes[0]; top.Upstream != "z" || !top.Shed || view.Paging != (Paging{1, nodesPerPage, 12}) {
		t.Errorf("the page is %+v, and starts with %+v", view.Paging, top)
	}
}

func TestANodeOfLowStaticWeightIsNotShed(t *testing.T) {
	state := desired("web", "canary", "drained", "old")
	state.Upstreams[0].Weight, state.Upstreams[1].Drained = lbr.NewWeight(5), true
	view := viewOfService(record.Service{State: state}, events.Weights{Nodes: []events.NodeWeight{
		{Upstream: "canary", Weight: 5.0 / 105, StaticWeight: 5, CallsPerSecond: 5}, {Upstream: "old", Weight: 100.0 / 105, CallsPerSecond: 100},
	}}, nil, 1)
	canary, drained := view.Nodes[0], view.Nodes[1]
	if !view.Weighted || view.Traffic.Shed > 0 || canary.Shed || canary.Static.Int() != 5 || !drained.Drained || drained.Shed {
		t.Errorf("got %+v", view)
	}
}

func TestATrafficSummaryWeighsNodesByTheirCalls(t *testing.T) {
	p := summarize(events.Weights{Cap: &events.FleetCap{Admit: 0.75}, Nodes: []events.NodeWeight{
		{Weight: 0.8, CallsPerSecond: 30, SuccessRate: new(1.0), LatencyMS: 10},
		{Weight: 0.1, CallsPerSecond: 20, SuccessRate: new(0.5), LatencyMS: 50},
		{Weight: 0.1},
	}})
	if p.Calls != 50 || *p.Success != 0.8 || *p.Latency != 20 || p.Shed != 2 || !p.Failing || p.Refused != 0.25 {
		t.Errorf("the pulse is %s", string(plainjson.Encode(p, "  ")))
	}
}

func TestAServiceThatHoldsCallsNeedsALook(t *testing.T) {
	weights := busy("web", 5, "a", "b")
	if summarize(weights).unhealthy() {
		t.Error("a sound service needs a look")
	}
	weights.Holding = true
	if p := summarize(weights); !p.unhealthy() || !strings.Contains(string(plainjson.Encode(p, "")), `"holding":true`) {
		t.Errorf("the pulse is %s", plainjson.Encode(p, ""))
	}
}
