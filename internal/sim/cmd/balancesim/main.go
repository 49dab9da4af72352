// Balancesim prints the tables of docs/balancing.md and draws its plots.
package main

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"sync"

	"github.com/ballast-lb/ballast/internal/sim"
)

func main() {
	seeds := flag.Int("seeds", 5, "how many runs each figure is the mean of")
	only := flag.String("run", "", "play only what matches this `regexp`, such as small/cascade")
	plots := flag.String("plots", "", "draw the plots into this `folder`")
	flag.Parse()

	if err := run(os.Stdout, *seeds, *only, *plots); err != nil {
		fmt.Fprintln(os.Stderr, "balancesim:", err)
		os.Exit(1)
	}
}

func run(stdout io.Writer, seeds int, only, plots string) error {
	if seeds < 1 {
		return errors.New("-seeds must be at least 1")
	}
	wanted, err := regexp.Compile(only)
	if err != nil {
		return fmt.Errorf("-run: %w", err)
	}

	out, played := bufio.NewWriter(stdout), false
	for i, setting := range sim.Settings() {
		scenarios := slices.DeleteFunc(setting.Scenarios(), func(s sim.Scenario) bool { return !wanted.MatchString(s.FullName()) })
		rows := measure(scenarios, seeds)
		if len(rows) == 0 {
			continue
		}
		played = true
		printTables(out, setting.Name, rows)
		if err := out.Flush(); err != nil {
			return err
		}
		if plots != "" && i == 0 {
			if err := drawPlots(plots, rows); err != nil {
				return err
			}
		}
	}
	if !played {
		return fmt.Errorf("-run: no scenario matches %q", only)
	}
	return nil
}

// measure plays the scenarios on all processors.
func measure(scenarios []sim.Scenario, seeds int) []sim.Row {
	rows := make([]sim.Row, len(scenarios))
	var playing sync.WaitGroup
	for i, scenario := range scenarios {
		playing.Go(func() { rows[i] = sim.Measure(scenario, seeds) })
	}
	playing.Wait()
	return rows
}
