// Package figure does the benchmarks' arithmetic: it sums up samples, checks targets, and prints both as Markdown.
package figure

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// Figure is one quantity, with a sample for each time that it was taken.
type Figure struct {
	Name, Unit string
	samples    []float64
}

// Add records a sample.
func (f *Figure) Add(sample float64) { f.samples = append(f.samples, sample) }

// Median is NaN for a figure that was never taken, which so misses any target.
func (f *Figure) Median() float64 { return Median(f.samples) }

// Highest is the largest sample.
func (f *Figure) Highest() float64 { return Percentile(f.samples, 100) }

// String gives the median and the spread.
func (f *Figure) String() string {
	median, lowest, highest := round(f.Median()), round(Percentile(f.samples, 0)), round(f.Highest())
	if lowest == highest {
		return median
	}
	return fmt.Sprintf("%s (%s to %s)", median, lowest, highest)
}

// Median returns the middle sample, or the mean of the middle two.
func Median(samples []float64) float64 {
	if len(samples) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(samples))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// Percentile returns the lowest sample that at least this percentage of them do not exceed.
func Percentile(samples []float64, percent int) float64 {
	if len(samples) == 0 {
		return math.NaN()
	}
	rank := (percent*len(samples) + 99) / 100
	return slices.Sorted(slices.Values(samples))[max(rank, 1)-1]
}

// round keeps three significant digits, and all those before the point. Infinity is a wait that did not end.
func round(value float64) string {
	switch {
	case math.IsInf(value, 1):
		return "never"
	case value == 0 || math.IsNaN(value):
		return fmt.Sprint(value)
	}
	decimals := 2 - int(math.Floor(math.Log10(math.Abs(value))))
	return strconv.FormatFloat(value, 'f', max(decimals, 0), 64)
}
