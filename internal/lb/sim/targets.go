package sim

import (
	"fmt"
	"math"
	"slices"
)

// Row is one scenario's results, by the name of the algorithm.
type Row struct {
	Scenario Scenario
	Results  map[string]Result
}

// Measure plays a scenario with each of the named algorithms, or with all if none is named.
func Measure(scenario Scenario, seeds int, names ...string) Row {
	row := Row{Scenario: scenario, Results: make(map[string]Result)}
	for _, algorithm := range Algorithms() {
		if len(names) == 0 || slices.Contains(names, algorithm.Name) {
			row.Results[algorithm.Name] = Mean(scenario, algorithm, seeds)
		}
	}
	return row
}

// Misses lists the default policy's targets that the named algorithm misses.
// The row must also hold the results of [Oracle] and [RoundRobin].
func (row Row) Misses(algorithm string) []string {
	var misses []string
	atLeast := func(what string, got, want float64) {
		if got < want {
			misses = append(misses, fmt.Sprintf("%s is %.2f, below %.2f", what, got, want))
		}
	}
	atMost := func(what string, got, want float64) {
		if math.IsInf(got, 1) {
			misses = append(misses, what+" is beyond the run")
		} else if got > want {
			misses = append(misses, fmt.Sprintf("%s is %.2f, above %.2f", what, got, want))
		}
	}

	r, oracle, name := row.Results[algorithm], row.Results[Oracle], row.Scenario.Name
	atLeast("success against round robin", r.Success, row.Results[RoundRobin].Success-3)
	if name == "noisy" || name == "rare" {
		atMost("p99", r.P99, 2*oracle.P99)
	}
	if slices.Contains([]string{WeightsOnly, WeightsWhole, WeightsLate, WeightsReload}, algorithm) {
		return misses
	}
	switch name {
	case "down", "hang", "flaky50", "flaky10", "flap", "capture", "badnew":
		atLeast("success", r.Success, 99.5)
		atMost("time to shed", r.Shed, 1)
		atMost("time to recover", r.Recover, 10)
	case "blip":
		atMost("time to recover", r.Recover, 10)
	case "big":
		atLeast("success", r.Success, 99.5)
	case "cpu":
		atMost("p99", r.P99, 1.5*oracle.P99)
	case "combo", "cascade", "overload", "netover", "manyover":
		atLeast("success against the oracle", r.Success, oracle.Success-3)
	case "lowdown", "lowhang", "lowflaky":
		atLeast("success", r.Success, 99)
		atMost("time to recover", r.Recover, 10)
	case "manycasc":
		atLeast("success", r.Success, 85)
	case "fine", "net200", "netdrift", "mixed", "coldstart", "spread", "spreadone", "spreadmany":
		atMost("the share refused", r.Refused, 0.1)
	case "loopback":
		atMost("the share of uneven stretches", r.Uneven, 1)
	case "longpoll":
		atLeast("the node's share", r.Share, 0.25*percent(1, row.Scenario.Nodes))
	case "allhang":
		atLeast("the share refused", r.Refused, 80)
	}
	switch name {
	case "flaky50":
		atMost("the sick node's share", r.Share, 0.5)
	case "combo":
		atLeast("the last node's share", r.Share, 50)
	case "lowhang":
		atMost("p99", r.P99, 1.5*oracle.P99)
	case "lowcutoff":
		atLeast("success", r.Success, 99)
		atLeast("the node's share", r.Share, 0.8*percent(1, row.Scenario.Nodes))
	}
	return misses
}
