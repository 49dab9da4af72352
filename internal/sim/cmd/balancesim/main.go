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
		var rows []sim.Row
		for _, scenario := range setting.Scenarios() {
			if wanted.MatchString(scenario.FullName()) {
				rows = append(rows, sim.Measure(scenario, seeds))
			}
		}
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
