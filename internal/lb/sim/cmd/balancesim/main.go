// Balancesim prints the tables of docs/simulation.md and draws its plots.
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
	"strings"
	"sync"

	"github.com/ballast-lb/ballast/internal/lb/sim"
)

func main() {
	seeds := flag.Int("seeds", 5, "how many runs each figure is the mean of")
	only := flag.String("run", "", "play only what matches this `regexp`, such as small/cascade")
	clients := flag.String("clients", "", "play only these `columns`, such as adaptive,adaptive+stats, beside the oracle and round robin")
	plots := flag.String("plots", "", "draw the plots into this `folder`")
	flag.Parse()

	if err := run(os.Stdout, *seeds, *only, *clients, *plots); err != nil {
		fmt.Fprintln(os.Stderr, "balancesim:", err)
		os.Exit(1)
	}
}

func run(stdout io.Writer, seeds int, only, clients, plots string) error {
	if seeds < 1 {
		return errors.New("-seeds must be at least 1")
	}
	wanted, err := regexp.Compile(only)
	if err != nil {
		return fmt.Errorf("-run: %w", err)
	}

	names, err := columns(clients)
	if err != nil {
		return err
	}
	if names != nil {
		plots = "" // They would lack lines.
	}

	out, played := bufio.NewWriter(stdout), false
	for i, setting := range sim.Settings() {
		scenarios := slices.DeleteFunc(setting.Scenarios(), func(s sim.Scenario) bool { return !wanted.MatchString(s.FullName()) })
		rows := measure(scenarios, seeds, names)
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

// columns returns the algorithms to play, or nil for all. The targets need the two yardsticks.
func columns(clients string) ([]string, error) {
	if clients == "" {
		return nil, nil
	}
	names := strings.Split(clients, ",")
	for _, name := range names {
		if !slices.ContainsFunc(sim.Algorithms(), func(a sim.Algorithm) bool { return a.Name == name }) {
			return nil, fmt.Errorf("-clients: there is no column %q", name)
		}
	}
	return append(names, sim.Oracle, sim.RoundRobin), nil
}

// measure plays the scenarios on all processors.
func measure(scenarios []sim.Scenario, seeds int, names []string) []sim.Row {
	rows := make([]sim.Row, len(scenarios))
	var playing sync.WaitGroup
	for i, scenario := range scenarios {
		playing.Go(func() { rows[i] = sim.Measure(scenario, seeds, names...) })
	}
	playing.Wait()
	return rows
}
