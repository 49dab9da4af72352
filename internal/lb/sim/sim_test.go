package sim

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func find(t *testing.T, name string, timeout time.Duration) Scenario {
	t.Helper()
	scenario, err := Find(name)
	if err != nil {
		t.Fatal(err)
	}
	return scenario.At(timeout)
}

// playBriefly runs one seed, and stops 10 s after the fault.
func playBriefly(t *testing.T, scenario Scenario, names ...string) Row {
	t.Helper()
	row := Row{Scenario: scenario, Results: map[string]Result{}}
	for _, name := range names {
		algorithm, err := FindAlgorithm(name)
		if err != nil {
			t.Fatal(err)
		}
		row.Results[name] = run(scenario, algorithm, 1, faultEnd+10*time.Second)
	}
	return row
}

// `make simulate` checks every scenario at every timeout. This checks one of each kind.
func TestTheDefaultPolicyMeetsItsTargets(t *testing.T) {
	for _, tc := range []struct {
		scenario, algorithm string
		timeout             time.Duration
	}{
		{"small/hang", Shared, time.Minute},
		{"small/flaky50", Shared, time.Second},
		{"small/quick429", Shared, 5 * time.Second},
		{"small/down200", Shared, time.Minute},
		{"small/cpu", Shared, time.Minute},
		{"small/combo", Shared, 5 * time.Second},
		{"small/nethang", Shared, 5 * time.Second},
		{"small/lowdown", Shared, 5 * time.Second},
		{"small/hungpath", Shared, time.Second},
		{"small/burst", Shared, time.Second},
		{"small/slowdb", Shared, time.Second},
		{"small/cascade", Shared, time.Minute},
		{"small/statsdie", Shared, 5 * time.Second},
		{"small/overload", Shared, time.Minute},
		{"small/retryover", Shared, time.Second},
		{"small/manyover", Shared, 5 * time.Second},
		{"reported/hiccup", Alone, time.Minute},
		{"reported/flaky", Follower, time.Minute},
	} {
		t.Run(fmt.Sprint(tc.scenario, "/", tc.algorithm, "/", tc.timeout), func(t *testing.T) {
			t.Parallel()
			names := []string{tc.algorithm, RoundRobin}
			if tc.scenario == "small/cpu" {
				names = append(names, Oracle)
			}
			for _, miss := range playBriefly(t, find(t, tc.scenario, tc.timeout), names...).Misses(tc.algorithm) {
				t.Error(miss)
			}
		})
	}
}

// With no call that reaches the timeout, it must change nothing at all.
func TestTheDefaultPolicyDoesNotDependOnTheTimeout(t *testing.T) {
	t.Parallel()
	short, long := find(t, "reported/survivor", 5*time.Second), find(t, "reported/survivor", time.Hour)
	if diff := cmp.Diff(playBriefly(t, short, Shared).Results, playBriefly(t, long, Shared).Results); diff != "" {
		t.Error(diff)
	}
}

// Arithmetic says what the simplest algorithms must reach, which checks the world itself.
func TestTheWorldAgreesWithArithmetic(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		scenario, algorithm string
		want                float64
	}{
		{"small/lowhang", RoundRobin, 100 * 2.0 / 3},
		{"small/lowflaky", RoundRobin, 100 * 5.0 / 6},
		{"small/lowdown", Oracle, 100},
		{"small/combo", Oracle, 50},
		{"small/downretry", RoundRobin, 100},
		{"reported/throttled", RoundRobin, 100 * 2.0 / 3},
		// The queue gains half a second each second, so it passes the timeout after 10 of the 60 s, and is back under it for the last 20.
		{"small/sturdyover", RoundRobin, 50},
	} {
		if got := playBriefly(t, find(t, tc.scenario, 5*time.Second), tc.algorithm).Results[tc.algorithm].Success; math.Abs(got-tc.want) > 2 {
			t.Errorf("%s in %s: success = %.2f, want %.2f", tc.algorithm, tc.scenario, got, tc.want)
		}
	}
}

func TestATargetCanBeMissed(t *testing.T) {
	t.Parallel()
	row := playBriefly(t, find(t, "small/lowdown", time.Second), RoundRobin, LeastOutstanding)
	row.Results[Shared] = row.Results[RoundRobin]
	if misses := row.Misses(Shared); len(misses) != 1 {
		t.Errorf("a third of the calls failed, and the misses are %q", misses)
	}
	row.Results[Follower] = Result{Success: row.Results[RoundRobin].Success, After: 98}
	if misses := row.Misses(Follower); len(misses) != 1 || row.Loss(Follower) != 2 {
		t.Errorf("2%% of calls failed after the fault, the misses are %q and the loss is %v", misses, row.Loss(Follower))
	}
}

func TestARunDependsOnlyOnItsSeed(t *testing.T) {
	t.Parallel()
	scenario := find(t, "reported/survivor", time.Second)
	for _, algorithm := range Algorithms() {
		first := run(scenario, algorithm, 1, faultEnd)
		if diff := cmp.Diff(first, run(scenario, algorithm, 1, faultEnd)); diff != "" {
			t.Errorf("%s differs between runs:\n%s", algorithm.Name, diff)
		}
		if cmp.Equal(first, run(scenario, algorithm, 2, faultEnd)) {
			t.Errorf("%s ignores the seed", algorithm.Name)
		}
	}
}

func TestRandomScenariosVaryAndRepeat(t *testing.T) {
	t.Parallel()
	fleets := map[fleet]bool{}
	for seed := range uint64(8) {
		fleets[Generate(seed).fleet] = true
		one, again := playBriefly(t, Generate(seed).At(time.Second), Shared), playBriefly(t, find(t, fmt.Sprint("random/", seed), time.Second), Shared)
		if diff := cmp.Diff(one.Results, again.Results); diff != "" {
			t.Errorf("seed %d differs between runs:\n%s", seed, diff)
		}
	}
	if len(fleets) != 8 {
		t.Errorf("8 seeds gave %d fleets", len(fleets))
	}
}
