package sim

import (
	"fmt"
	"slices"
)

// Tolerance is by how many points success may fall below round robin's.
const Tolerance = 1

// Row is one scenario's results, by the name of the algorithm.
type Row struct {
	Scenario Scenario
	Results  map[string]Result
}

// Measure plays a scenario with round robin and each of the named algorithms.
func Measure(scenario Scenario, seeds int, names ...string) Row {
	row := Row{Scenario: scenario, Results: make(map[string]Result)}
	needsOracle := scenario.Name == "small/cpu"
	for _, a := range Algorithms() {
		if a.Name == RoundRobin || a.Name == Oracle && needsOracle || slices.Contains(names, a.Name) {
			row.Results[a.Name] = Mean(scenario, a, seeds)
		}
	}
	return row
}

// Loss returns by how many points an algorithm is below round robin, during the fault or after it, whichever is more.
func (row Row) Loss(algorithm string) float64 {
	r, roundRobin := row.Results[algorithm], row.Results[RoundRobin]
	return max(roundRobin.Success-r.Success, roundRobin.After-r.After)
}

// leastSuccess holds the success that the default policy must reach with health-stats.
var leastSuccess = map[string]float64{
	"small/down": 99.5, "small/hang": 99.5, "small/flaky50": 99.5, "small/quick429": 99.5,
	"small/overload": 55, "small/retryover": 80, "small/manyover": 40,
	"small/nethang": 97, "small/combo": 45, "small/lowdown": 98.5,
}

// Misses lists the targets that an algorithm misses. All must stay within [Tolerance] of round robin, and [Shared] has more.
func (row Row) Misses(algorithm string) (misses []string) {
	r, roundRobin := row.Results[algorithm], row.Results[RoundRobin]
	check := func(held bool, what string, got, bound float64) {
		if !held {
			misses = append(misses, fmt.Sprintf("%s is %.2f, against %.2f", what, got, bound))
		}
	}
	check(r.Success >= roundRobin.Success-Tolerance, "success, beside round robin's,", r.Success, roundRobin.Success)
	check(r.After >= roundRobin.After-Tolerance, "success after the fault, beside round robin's,", r.After, roundRobin.After)
	if algorithm != Shared {
		return misses
	}

	least := leastSuccess[row.Scenario.Name]
	check(r.Success >= least, "success", r.Success, least)
	switch row.Scenario.Name {
	case "small/cascade":
		check(r.Success >= roundRobin.Success, "success", r.Success, roundRobin.Success)
	case "small/cpu":
		bound := 1.5 * row.Results[Oracle].P99
		check(r.P99 <= bound, "p99", r.P99, bound)
	case "small/down200", "small/hang200":
		check(r.Recover <= 3, "the time to recover", r.Recover, 3)
	case "small/burst", "small/coldstart", "small/longpoll", "small/hungpath", "small/slowpath", "small/slowdb", "small/net600", "small/netramp":
		check(r.Unsent == 0, "the share of calls held or refused for good", r.Unsent, 0)
	}
	return misses
}
