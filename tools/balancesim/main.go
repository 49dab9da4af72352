// Balancesim plays the simulator's scenarios at each timeout, prints the results as Markdown and draws the plots of docs/simulation.md.
package main

import (
	"bufio"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"

	"github.com/ballast-lb/ballast/internal/lb/sim"
)

type options struct {
	seeds, random int
	from          uint64
	only, clients string
	plots         string
}

func main() {
	var o options
	flag.IntVar(&o.seeds, "seeds", 5, "how many runs each figure is the mean of")
	flag.StringVar(&o.only, "run", "", "play only the scenarios that match this `regexp`, such as small/cascade")
	flag.IntVar(&o.random, "random", 0, "play this `number` of random scenarios, in place of the written ones")
	flag.Uint64Var(&o.from, "from", 1, "the `seed` of the first random scenario")
	flag.StringVar(&o.clients, "clients", sim.Shared, "the `algorithms` to play beside round robin, with commas between, or all")
	flag.StringVar(&o.plots, "plots", "", "draw the plots of the scenarios that were played into this `folder`")
	flag.Parse()

	debug.SetGCPercent(800) // A run keeps little and allocates much.
	if err := run(os.Stdout, o); err != nil {
		fmt.Fprintln(os.Stderr, "balancesim:", err)
		os.Exit(1)
	}
}

func run(stdout io.Writer, o options) error {
	if o.seeds < 1 {
		return errors.New("-seeds must be at least 1")
	}
	algorithms, err := o.algorithms()
	if err != nil {
		return err
	}
	scenarios, err := o.scenarios()
	if err != nil {
		return err
	}

	out := bufio.NewWriter(stdout)
	for _, timeout := range sim.Timeouts {
		rows := make([]sim.Row, len(scenarios))
		inParallel(len(rows), func(i int) { rows[i] = sim.Measure(scenarios[i].At(timeout), o.seeds, algorithms...) })
		fmt.Fprintf(out, "## At a timeout of %v\n\n", timeout)
		if o.random == 0 {
			printTable(out, rows, algorithms)
		}
		for _, algorithm := range algorithms {
			printMisses(out, rows, algorithm)
		}
		if err := out.Flush(); err != nil {
			return err
		}
	}
	if o.plots == "" {
		return nil
	}
	return drawPlots(o.plots, scenarios, o.seeds)
}

func (o options) algorithms() (names []string, err error) {
	if o.clients == "all" {
		for _, algorithm := range sim.Algorithms() {
			names = append(names, algorithm.Name)
		}
	} else {
		names = strings.Split(o.clients, ",")
	}
	for _, name := range names {
		if _, err := sim.FindAlgorithm(name); err != nil {
			return nil, fmt.Errorf("-clients: %w", err)
		}
	}
	return slices.DeleteFunc(names, func(name string) bool { return name == sim.RoundRobin }), nil
}

func (o options) scenarios() ([]sim.Scenario, error) {
	wanted, err := regexp.Compile(o.only)
	if err != nil {
		return nil, fmt.Errorf("-run: %w", err)
	}
	all := sim.Catalog()
	if o.random > 0 {
		all = nil
		for i := range uint64(o.random) {
			all = append(all, sim.Generate(o.from+i))
		}
	}
	all = slices.DeleteFunc(all, func(s sim.Scenario) bool { return !wanted.MatchString(s.Name) })
	if len(all) == 0 {
		return nil, fmt.Errorf("-run: no scenario matches %q", o.only)
	}
	return all, nil
}

// inParallel does a number of tasks on all processors.
func inParallel(tasks int, do func(task int)) {
	var working sync.WaitGroup
	slots := make(chan struct{}, runtime.GOMAXPROCS(0))
	for task := range tasks {
		slots <- struct{}{}
		working.Go(func() {
			do(task)
			<-slots
		})
	}
	working.Wait()
}
