// Package measure holds the benchmarks, one to a file, each with its targets.
package measure

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/figure"
	"github.com/ballast-lb/ballast/bench/internal/rig"
)

// Config says what to measure.
type Config struct {
	// Ballast is the built binary, and Dir is where processes keep their data.
	Ballast, Dir string
	// Only names the measures to run. Empty means all but those that run on request.
	Only []string
	// Drivers names the drivers that meet faults, in the measures failures and situations.
	Drivers []string
	Repeats int
	Kratos  func(nodes []string) Selector
}

// Selector is a balancer inside a client.
type Selector interface {
	// Call picks a node that is not to be avoided, calls it, and learns from the outcome.
	Call(ctx context.Context, avoid []string, call func(node string) error) error
}

// run is one run of one measure.
type run struct {
	Config
	figure.Report
	lab *rig.Lab
}

var measures = []struct {
	name, title string
	take        func(*run, context.Context) error
}{
	{"change", "One upstream change, until it is served", (*run).change},
	{"agents", "One change in a large group", (*run).agents},
	{"swaps", "Upstream changes on nginx, under load", (*run).swaps},
	{"throughput", "Requests finished", (*run).throughput},
	{"upstreams", "A change to a large service", (*run).upstreams},
	{"footprint", "Memory, restart and idling", (*run).footprint},
	{"scale", "A restart with 100,000 services", (*run).scale},
	{"pick", "Pick and report", (*run).pick},
	{"proxy", "Traffic through the proxy", (*run).proxy},
	{"weights", "From an outcome to a weight", (*run).weights},
	{"failures", "A node that fails", (*run).failures},
	{"situations", "Overload and slowness, beside round robin", (*run).situations},
}

// onRequest lists the measures that take so long that they run only if they are named.
var onRequest = []string{"scale"}

// wants reports whether a measure is to be taken.
func (c Config) wants(name string) bool {
	if len(c.Only) == 0 {
		return !slices.Contains(onRequest, name)
	}
	return slices.Contains(c.Only, name)
}

// Names lists the measures.
func Names() (names []string) {
	for _, m := range measures {
		names = append(names, m.name)
	}
	return names
}

// Run takes the measures and prints them. A missed target is a finding, and no error.
func Run(ctx context.Context, config Config, out io.Writer) error {
	for _, name := range config.Only {
		if !slices.Contains(Names(), name) {
			return fmt.Errorf("no measure is named %q; there are %s", name, strings.Join(Names(), ", "))
		}
	}
	if config.Repeats < 1 {
		return fmt.Errorf("repeats is %d, and must be at least 1", config.Repeats)
	}
	load, _ := os.ReadFile("/proc/loadavg")
	fmt.Fprintf(out, "%d cores, load average %.4s, %s, %d repeats\n\n", runtime.NumCPU(), load, runtime.Version(), config.Repeats)

	var allHeld int
	var allMissed []string
	var failures error
	for _, m := range measures {
		if !config.wants(m.name) || ctx.Err() != nil {
			continue
		}
		fmt.Fprintf(out, "## %s (%s)\n\n", m.title, m.name)
		began := time.Now()
		report, err := take(ctx, config, m.take)
		if err != nil {
			fmt.Fprintf(out, "Failed: %v\n\n", err)
			failures = errors.Join(failures, fmt.Errorf("%s: %w", m.name, err))
			continue
		}
		fmt.Fprintf(out, "%sThat took %v.\n\n", report, time.Since(began).Round(time.Second))
		held, missed := report.Targets()
		allHeld, allMissed = allHeld+held, append(allMissed, missed...)
	}
	fmt.Fprintf(out, "%d of %d targets hold.\n", allHeld, allHeld+len(allMissed))
	for _, name := range allMissed {
		fmt.Fprintln(out, "- missed:", name)
	}
	return failures
}

func take(ctx context.Context, config Config, measure func(*run, context.Context) error) (*figure.Report, error) {
	lab, err := rig.NewLab(config.Ballast, config.Dir)
	if err != nil {
		return nil, err
	}
	defer lab.Close()
	r := &run{Config: config, lab: lab}
	return &r.Report, measure(r, ctx)
}

// inTurn repeats a round of all steps, so that a slow spell of the machine falls on every side alike.
func (r *run) inTurn(steps ...func() error) error {
	for range r.Repeats {
		for _, step := range steps {
			if err := step(); err != nil {
				return err
			}
		}
	}
	return nil
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
