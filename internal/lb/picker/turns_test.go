package picker

import (
	"testing"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

func weighted(a, b, c int) []health.Node {
	return []health.Node{{Address: "a", Weight: a}, {Address: "b", Weight: b}, {Address: "c", Weight: c}}
}

func TestEveryPolicySplitsByStaticWeight(t *testing.T) {
	// The essay's policies draw at random, and the others take turns.
	for policy, margin := range map[health.Policy]int{health.Adaptive: 4, health.RoundRobin: 4, health.Essay: 60, health.Essay2019: 60} {
		t.Run(policy.String(), func(t *testing.T) {
			r := newRig(t, policy)
			for _, a := range []int{50, 1, 700} {
				r.SetNodes(weighted(a, 200, 800-a))
				calls := r.call(1000)
				r.wantBetween("calls to a", calls["a"], a-margin, a+margin)
				r.wantBetween("calls to b", calls["b"], 200-margin, 200+margin)
			}
		})
	}
}

// A member of a fleet is given its nodes again with every set of weights.
func TestSettingTheSameNodesAgainKeepsTheSplit(t *testing.T) {
	r, calls := newRig(t, health.Adaptive), 0
	for range 1000 {
		r.SetNodes(weighted(50, 200, 750))
		calls += r.call(1)["a"]
	}
	r.wantBetween("calls to a", calls, 46, 54)
}

func TestARepeatedAddressHasItsHighestWeight(t *testing.T) {
	r := newRig(t, health.Adaptive)
	r.SetNodes(append(weighted(10, 100, 100), health.Node{Address: "a", Weight: 200}, health.Node{Address: "a", Weight: 1}))
	r.wantBetween("calls to a", r.call(1000)["a"], 496, 504)
}

func TestPublishedStaticWeightsAreNotAppliedOverTheBalancersOwn(t *testing.T) {
	for name, published := range map[string][]events.NodeWeight{
		"the same": {{Upstream: "a", Weight: 0.25, StaticWeight: 250}, {Upstream: "b", Weight: 0.25, StaticWeight: 250}, {Upstream: "c", Weight: 0.5, StaticWeight: 500}},
		"older":    {{Upstream: "a", Weight: 0.01, StaticWeight: 10}, {Upstream: "b", Weight: 0.1}, {Upstream: "c", Weight: 0.89, StaticWeight: 890}},
		"none":     split(1.0/3, 1.0/3, 1.0/3),
	} {
		for policy, margin := range map[health.Policy]int{health.Adaptive: 4, health.Essay: 50} {
			r := newRig(t, policy)
			r.SetNodes(weighted(250, 250, 500))
			r.Follow(events.Weights{Nodes: published}, 0)
			r.wantBetween(name+": calls to a", r.call(1000)["a"], 250-margin, 250+margin)
		}
	}
}

func TestARetryReachesTheLightestNode(t *testing.T) {
	for _, policy := range []health.Policy{health.Adaptive, health.RoundRobin, health.Essay} {
		r := newRig(t, policy)
		r.SetNodes(weighted(1, 1000, 1000))
		for range 100 {
			call, _ := r.Pick()
			for call.Node() != "a" {
				if !call.Retry() {
					t.Fatalf("%v did not try the only node that works", policy)
				}
			}
			call.Done(health.Success)
			r.retries = retryBudget{}
		}
	}
}
