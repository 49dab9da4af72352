package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/ballast-lb/ballast/internal/lb/sim"
)

func printTable(out io.Writer, rows []sim.Row, algorithms []string) {
	columns := append([]string{sim.RoundRobin}, algorithms...)
	fmt.Fprint(out, "Success in percent during the fault / after it / p99 in ms / seconds until the watched node has its share again:\n\n")
	fmt.Fprintf(out, "| | %s |\n|---|%s\n", strings.Join(columns, " | "), strings.Repeat("--:|", len(columns)))
	for _, row := range rows {
		fmt.Fprintf(out, "| %s |", row.Scenario.Name)
		for _, algorithm := range columns {
			r := row.Results[algorithm]
			fmt.Fprintf(out, " %.2f / %.2f / %.0f / %.1f |", r.Success, r.After, r.P99, r.Recover)
		}
		fmt.Fprintln(out)
	}
	fmt.Fprintln(out)
}

func printMisses(out io.Writer, rows []sim.Row, algorithm string) {
	const farBelow = 10
	var list strings.Builder
	below, far, above, gain := 0, 0, 0, 0.0
	for _, row := range rows {
		if misses := row.Misses(algorithm); len(misses) > 0 {
			fmt.Fprintf(&list, "- %s: %s\n", row.Scenario.Name, strings.Join(misses, "; "))
		}
		lead := row.Results[algorithm].Success - row.Results[sim.RoundRobin].Success
		gain += lead / float64(len(rows))
		switch loss := row.Loss(algorithm); {
		case loss > farBelow:
			below, far = below+1, far+1
		case loss > sim.Tolerance:
			below++
		case lead > sim.Tolerance:
			above++
		}
	}
	fmt.Fprintf(out, "Of %d scenarios, `%s` is over %d point below round robin in %d, over %d below in %d, and over %d above in %d. During the fault it gains %.1f points on average.\n\n",
		len(rows), algorithm, sim.Tolerance, below, farBelow, far, sim.Tolerance, above, gain)
	if list.Len() > 0 {
		fmt.Fprintln(out, &list)
	}
}
