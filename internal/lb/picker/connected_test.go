package picker

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

func TestNodesAreOutdatedOnlyByAChangeOfMembers(t *testing.T) {
	r := newRig(t, health.Adaptive)
	for _, step := range []struct {
		nodes []health.Node
		want  bool
	}{
		{[]health.Node{{Address: "c", Weight: 5}, {Address: "b"}, {Address: "a"}}, false},
		{health.NodesAt("a", "b", "d"), true},
		{health.NodesAt("a", "b", "b"), true},
		{nil, true},
	} {
		_, outdated := r.Nodes()
		r.SetNodes(step.nodes)
		got := false
		select {
		case <-outdated:
			got = true
		default:
		}
		if got != step.want {
			t.Errorf("after %v, outdated is %v", step.nodes, got)
		}
	}
}

func TestAMovedCallGoesToASickNodeOnlyAsALastResort(t *testing.T) {
	for _, policy := range []health.Policy{health.Adaptive, health.RoundRobin, health.Essay} {
		r := newRig(t, policy)
		r.SetNodes(health.NodesAt("a"))
		call, _ := r.Pick()
		r.SetNodes(health.NodesAt("a", "b", "c"))
		r.Follow(events.Weights{Nodes: []events.NodeWeight{
			{Upstream: "a", Weight: 0.5}, {Upstream: "b", State: events.NodeFailing}, {Upstream: "c", Weight: 0.5},
		}}, 0)
		move := func(usable func(string) bool, evenSick bool) string {
			call.Withdraw()
			if !r.Move(&call, usable, evenSick) {
				return "none"
			}
			return call.Node()
		}
		onlyB, notA := func(n string) bool { return n == "b" }, func(n string) bool { return n != "a" }
		got := []string{move(onlyB, false), move(notA, true), move(onlyB, true)}
		if diff := cmp.Diff([]string{"none", "c", "b"}, got); diff != "" {
			t.Errorf("%v: %s", policy, diff)
		}
		call.Withdraw()
		r.pass(time.Minute)
		if summary, _ := r.Summarize(); summary.Offered != 1 || len(summary.Nodes) > 0 {
			t.Errorf("%v: reported %+v of a call that was never sent", policy, summary)
		}
	}
}

func TestRecordedSuccessesLeaveTheLatencyAlone(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.SetNodes(health.NodesAt("a"))
	r.call(1)
	r.Record("a", health.Success, 0)
	r.Record("a", health.Abandoned, r.latency)
	r.Record("a", health.Abandoned, time.Minute)
	r.Record("removed", health.Failure, 0)
	summary, _ := r.Summarize()
	if diff := cmp.Diff([]events.NodeOutcomes{{Upstream: "a", Successes: 2, Failures: 1, LatencyMS: 1}}, summary.Nodes); diff != "" {
		t.Error(diff)
	}
	if got := r.nodes[0].latency.Base(); got != r.latency {
		t.Errorf("the base latency is %v, want %v", got, r.latency)
	}
}
