package main

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/lb/sim"
)

// printTables prints one setting's results as Markdown.
func printTables(out io.Writer, setting string, rows []sim.Row) {
	fmt.Fprintf(out, "### The %s set\n\nSuccess in percent / p99 in ms:\n\n", setting)
	printTable(out, rows, func(r sim.Result) string { return fmt.Sprintf("%.2f / %.0f", r.Success, r.P99) })

	var timed []sim.Row
	for _, row := range rows {
		if row.Scenario.Timed {
			timed = append(timed, row)
		}
	}
	if len(timed) > 0 {
		fmt.Fprint(out, "Seconds to shed / seconds to recover / the sick node's share in percent:\n\n")
		printTable(out, timed, func(r sim.Result) string {
			return fmt.Sprintf("%s / %s / %.2f", seconds(r.Shed), seconds(r.Recover), r.Share)
		})
	}

	for _, algorithm := range []string{sim.Shared, sim.WeightsOnly, sim.Alone} {
		if _, played := rows[0].Results[algorithm]; played {
			printMisses(out, rows, algorithm)
		}
	}
}

func printTable(out io.Writer, rows []sim.Row, cell func(sim.Result) string) {
	algorithms := slices.DeleteFunc(sim.Algorithms(), func(a sim.Algorithm) bool {
		_, played := rows[0].Results[a.Name]
		return !played
	})
	fmt.Fprint(out, "| |")
	for _, algorithm := range algorithms {
		fmt.Fprintf(out, " %s |", algorithm.Name)
	}
	fmt.Fprintf(out, "\n|---|%s\n", strings.Repeat("--:|", len(algorithms)))
	for _, row := range rows {
		fmt.Fprintf(out, "| %s |", row.Scenario.Name)
		for _, algorithm := range algorithms {
			fmt.Fprintf(out, " %s |", cell(row.Results[algorithm.Name]))
		}
		fmt.Fprintln(out)
	}
	fmt.Fprintln(out)
}

func printMisses(out io.Writer, rows []sim.Row, algorithm string) {
	var list strings.Builder
	for _, row := range rows {
		if misses := row.Misses(algorithm); len(misses) > 0 {
			fmt.Fprintf(&list, "- %s: %s\n", row.Scenario.Name, strings.Join(misses, "; "))
		}
	}
	if list.Len() == 0 {
		fmt.Fprintf(out, "`%s` misses no target.\n\n", algorithm)
		return
	}
	fmt.Fprintf(out, "`%s` misses:\n\n%s\n", algorithm, &list)
}

func seconds(s float64) string {
	if math.IsInf(s, 1) {
		return "-"
	}
	return fmt.Sprintf("%.1f", s)
}
