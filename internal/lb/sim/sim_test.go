package sim

import (
	"math"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

func scenarioNamed(t *testing.T, name string) Scenario {
	t.Helper()
	if !strings.Contains(name, "/") {
		name = "small/" + name
	}
	scenario, err := Find(name)
	if err != nil {
		t.Fatal(err)
	}
	return scenario
}

func TestTheDefaultPolicyMeetsItsTargets(t *testing.T) {
	for name, algorithms := range map[string][]string{
		"hang":            {Shared, Alone},
		"flaky50":         {Shared},
		"blip":            {Shared},
		"noisy":           {WeightsOnly},
		"cpu":             {Shared},
		"combo":           {Shared},
		"net200":          {Shared},
		"netramp":         {Shared},
		"netwobble":       {Shared},
		"loopback":        {Shared, Alone},
		"longpoll":        {Shared, Alone},
		"spreadone":       {Shared, Alone},
		"overload":        {Alone},
		"slow/spreadlate": {Shared},
		"lowhang":         {Shared},
		"lowcutoff":       {Shared},
		"manycasc":        {Shared, WeightsOnly},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			seeds := 1
			if name == "loopback" {
				// Its target, like all, is for the mean of five seeds, and one has too few stretches to stand for that.
				seeds = 5
			}
			row := Measure(scenarioNamed(t, name), seeds, append(algorithms, Oracle, RoundRobin)...)
			for _, algorithm := range algorithms {
				for _, miss := range row.Misses(algorithm) {
					t.Errorf("%s: %s", algorithm, miss)
				}
			}
		})
	}
}

// Arithmetic says what the simplest algorithms must reach, which checks the world itself.
func TestTheWorldAgreesWithArithmetic(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		scenario, algorithm string
		want                float64
	}{
		{"lowhang", RoundRobin, 100 * 2.0 / 3},
		{"lowflaky", RoundRobin, 100 * 5.0 / 6},
		{"lowdown", Oracle, 100},
		{"combo", Oracle, 50},
	} {
		if got := Measure(scenarioNamed(t, tc.scenario), 1, tc.algorithm).Results[tc.algorithm].Success; math.Abs(got-tc.want) > 1 {
			t.Errorf("%s in %s: success = %.2f, want %.2f", tc.algorithm, tc.scenario, got, tc.want)
		}
	}
}

func TestRoundRobinMissesTheTargets(t *testing.T) {
	t.Parallel()
	if misses := Measure(scenarioNamed(t, "lowdown"), 1, Oracle, RoundRobin).Misses(RoundRobin); len(misses) == 0 {
		t.Error("a third of the calls failed, and no target was missed")
	}
}

func TestARunDependsOnlyOnItsSeed(t *testing.T) {
	t.Parallel()
	scenario := scenarioNamed(t, "lowcutoff")
	scenario.Clients = 10
	for _, algorithm := range Algorithms() {
		first := Run(scenario, algorithm, 1)
		if diff := cmp.Diff(first, Run(scenario, algorithm, 1)); diff != "" {
			t.Errorf("%s differs between runs:\n%s", algorithm.Name, diff)
		}
		if cmp.Equal(first, Run(scenario, algorithm, 2)) {
			t.Errorf("%s ignores the seed", algorithm.Name)
		}
	}
}
