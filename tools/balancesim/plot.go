package main

import (
	"bytes"
	"fmt"
	"os"
	"path"
	"path/filepath"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/sim"
)

// The picture and the plotting area within it, in pixels.
const (
	width, height            = 760, 300
	left, right, top, bottom = 50, 610, 40, 260
)

// A plot leaves out most of the warm-up and of the time after the fault.
const firstSecond, lastSecond = 20, 120

// plot shows one percentage of some algorithms over the time of a scenario.
type plot struct {
	title      string
	value      func(sim.Second) float64
	ceiling    int
	algorithms []string
}

func plotOf(scenario string) (plot, bool) {
	share := func(s sim.Second) float64 { return s.Share }
	success := func(s sim.Second) float64 { return s.Success }
	switch scenario {
	case "small/down":
		return plot{
			"Share of calls to a node that is down from 30 s to 90 s", share, 60,
			[]string{sim.Shared, sim.LeastOutstanding, sim.Ejection, sim.Essay},
		}, true
	case "small/lowflaky":
		return plot{
			"Share of calls from 200 quiet clients to a node that fails half of them", share, 60,
			[]string{sim.Shared, sim.RoundRobin, sim.Alone, sim.Essay},
		}, true
	case "reported/hiccup":
		return plot{
			"Success of six fragile nodes at 90% load, with one slow from 30 s to 50 s", success, 100,
			[]string{sim.Shared, sim.RoundRobin, sim.LeastOutstanding, sim.Follower},
		}, true
	default:
		return plot{}, false
	}
}

func drawPlots(folder string, scenarios []sim.Scenario, seeds int) error {
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return err
	}
	for _, scenario := range scenarios {
		if p, ok := plotOf(scenario.Name); ok {
			row := sim.Measure(scenario.At(health.DefaultTimeout), seeds, p.algorithms...)
			if err := os.WriteFile(filepath.Join(folder, path.Base(scenario.Name)+".svg"), p.draw(row), 0o644); err != nil {
				return err
			}
		}
	}
	return nil
}

// draw returns the plot as SVG.
func (p plot) draw(row sim.Row) []byte {
	// From the Okabe-Ito palette, which survives color blindness.
	colors := []string{"#0072b2", "#e69f00", "#cc79a7", "#009e73"}
	x := func(second int) int { return left + (right-left)*(second-firstSecond)/(lastSecond-firstSecond) }
	y := func(percent float64) float64 { return bottom - (bottom-top)*min(percent/float64(p.ceiling), 1) }

	var svg bytes.Buffer
	add := func(element string) { svg.WriteString(element + "\n") }
	add(fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="12">`, width, height))
	add(`<rect width="100%" height="100%" fill="white"/>`)
	add(fmt.Sprintf(`<text x="%d" y="22" font-size="14">%s</text>`, left, p.title))
	for percent := 0; percent <= p.ceiling; percent += 20 {
		add(fmt.Sprintf(`<path d="M%d %.0fH%d" stroke="#ddd"/>`, left, y(float64(percent)), right))
		add(fmt.Sprintf(`<text x="%d" y="%.0f" text-anchor="end">%d%%</text>`, left-6, y(float64(percent))+4, percent))
	}
	for second := firstSecond; second <= lastSecond; second += 10 {
		add(fmt.Sprintf(`<text x="%d" y="%d" text-anchor="middle">%d s</text>`, x(second), bottom+20, second))
	}
	for i, algorithm := range p.algorithms {
		var points bytes.Buffer
		for j, second := range row.Results[algorithm].Timeline[firstSecond:lastSecond] {
			fmt.Fprintf(&points, "%d,%.1f ", x(firstSecond+j), y(p.value(second)))
		}
		add(fmt.Sprintf(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`, &points, colors[i]))
		add(fmt.Sprintf(`<text x="%d" y="%d" fill="%s" font-weight="bold">%s</text>`, right+14, top+10+20*i, colors[i], algorithm))
	}
	add(`</svg>`)
	return svg.Bytes()
}
