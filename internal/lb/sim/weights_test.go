package sim

import (
	"testing"
	"time"
)

// Node 0 is the one whose share is watched. Every node has room for all of the calls.
func TestUnequalWeights(t *testing.T) {
	canary, pair := []int{158, 1000, 1000, 1000}, []int{53, 1000}
	down, hung, flaky := condition{down: true}, condition{hung: true}, condition{errors: 0.5}
	for name, tc := range map[string]struct {
		weights, later []int
		faults         []fault
		// The watched node's share of calls during the fault, in percent.
		low, high float64
	}{
		"a split is kept":                 {canary, nil, nil, 4.8, 5.2},
		"a split of two is kept":          {pair, nil, nil, 4.8, 5.3},
		"a split is kept while all fail":  {canary, nil, faults(always(everyNode, condition{errors: 0.1})), 4.5, 5.5},
		"a split is kept among the sound": {canary, nil, faults(on(1, down)), 6.8, 7.8},
		"a new split is kept":             {canary, []int{1000, 1000, 1000, 1000}, nil, 24.7, 25.3},
		"a sick node stays shed":          {canary, []int{1000, 333, 333, 333}, faults(always(0, down)), 0, 1},
		"a light node is down":            {canary, nil, faults(on(0, down)), 0, 0.6},
		"a light node hangs":              {canary, nil, faults(on(0, hung)), 0, 0.6},
		"a light node is flaky":           {canary, nil, faults(on(0, flaky)), 0, 1},
		"a light node is slow":            {canary, nil, faults(on(0, condition{slowdown: 5})), 0, 1},
		"all heavy nodes are down":        {canary, nil, faults(on(1, down), on(2, down), on(3, down)), 94, 100},
		"the heavy node hangs":            {pair, nil, faults(on(1, hung)), 94, 100},
		"the heavy node is flaky":         {pair, nil, faults(on(1, flaky)), 94, 100},
		"the heavy node never worked":     {[]int{1, 1000}, nil, faults(always(1, down)), 94, 100},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := find(t, "small/fine", 5*time.Second)
			s.nodes, s.workers, s.rate = len(tc.weights), 16, 200
			s.weights, s.laterWeights, s.faults = tc.weights, tc.later, tc.faults
			for algorithm, result := range playBriefly(t, s, Alone, Shared).Results {
				if result.Share < tc.low || result.Share > tc.high {
					t.Errorf("%s gave the node %.2f%% of calls, want %v to %v", algorithm, result.Share, tc.low, tc.high)
				}
			}
		})
	}
}

func TestAFollowerOfPublishedWeightsKeepsASplitAmongSoundNodes(t *testing.T) {
	t.Parallel()
	s := find(t, "small/fine", 5*time.Second)
	s.nodes, s.workers, s.rate = 4, 16, 200
	s.weights, s.faults = []int{158, 1000, 1000, 1000}, faults(on(1, condition{down: true}))
	if result := playBriefly(t, s, Follower).Results[Follower]; result.Share < 6.8 || result.Share > 8 || result.Success < 98 {
		t.Errorf("the light node got %.2f%% of calls, want about 7.3%%, and %.2f%% succeeded", result.Share, result.Success)
	}
}
