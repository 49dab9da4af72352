package dashboard

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/rollout"
	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// rollingOut is a service in the step that gives y and z a fifth of the calls of a and b.
func rollingOut() record.Service {
	state, brought := desired("web", "a", "b"), []string{"y", "z"}
	upstreams, _ := rollout.Split(state.Upstreams, desired("web", brought...).Upstreams, 20)
	steps := []lbr.RolloutStep{{Percent: 5}, {Percent: 20}}
	return record.Service{ID: "web", State: state, Rollout: &record.Rollout{RequestID: "swap", Steps: steps, Step: 1, Upstreams: upstreams, New: brought}}
}

func TestARolloutListsItsNewNodesFirstWithTheirPlannedShares(t *testing.T) {
	service := rollingOut()
	service.State.Upstreams = append(service.State.Upstreams, lbr.Upstream{Address: "z", Weight: lbr.NewWeight(0)})
	view := viewOfService(service, events.Weights{}, nil, 1)
	got := lists.Map(view.Nodes, func(n nodeRow) string { return fmt.Sprint(n.Upstream, " ", n.New, " ", n.Planned) })
	if want := []string{"y true 0.1", "z true 0.1", "a false 0.4", "b false 0.4"}; !slices.Equal(got, want) || view.Weighted {
		t.Errorf("the nodes are %q, want %q with no static weights", got, want)
	}

	c := newCatalog()
	c.apply(store.ServiceEntry{Service: service})
	rows := findServices(c.all(), Query{Search: "y"}, func(string) *trafficSummary { return nil }).Rows
	if len(rows) != 1 || rows[0].Rollout != 20 || rows[0].NodeCount != 4 {
		t.Errorf("a search for a new node finds %+v", rows)
	}
}

func TestARolloutPlotsEachSideByItsCalls(t *testing.T) {
	split := events.Weights{ServiceID: "web", Nodes: []events.NodeWeight{
		{Upstream: "a", CallsPerSecond: 40, SuccessRate: new(1.0), LatencyMS: 10},
		{Upstream: "b"},
		{Upstream: "y", CallsPerSecond: 6, SuccessRate: new(0.5), LatencyMS: 50},
		{Upstream: "z", CallsPerSecond: 2, SuccessRate: new(1.0), LatencyMS: 100},
	}}
	trends := NewTrends()
	// An earlier rollout to the same address is no part of this one.
	now := trends.play(epoch, time.Second, true, busy("web", 5, "a", "b", "y"))
	now = trends.play(now, time.Second, true, busy("web", 5, "a", "b"))
	now = trends.play(now, time.Second, true, split)
	now = trends.play(now.Add(time.Minute), time.Second, true, busy("web", 0, "a", "b", "y", "z"))
	samples, _ := trends.history(now, "web")

	view := viewOfService(rollingOut(), split, samples, 1).Rollout
	const want = `[{"calls":[8,null,0],"failure":[0.375,null,null],"latency":[70,null,null]},` +
		`{"calls":[40,null,0],"failure":[0,null,null],"latency":[10,null,null]}]`
	if got, _ := json.Marshal([]sidePlots{view.New, view.Old}); string(got) != want || len(view.Times) != 3 {
		t.Errorf("the sides are %s at %v, want %s", got, view.Times, want)
	}
}
