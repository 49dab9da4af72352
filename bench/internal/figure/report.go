package figure

import (
	"fmt"
	"slices"
	"strings"
)

// Report is what one measure found.
type Report struct {
	figures []*Figure
	targets []target
	tables  []string
}

type target struct {
	name, bound string
	value       float64
	held        bool
}

// Figure adds a row to the report, and returns it to be filled.
func (r *Report) Figure(name, unit string) *Figure {
	f := &Figure{Name: name, Unit: unit}
	r.figures = append(r.figures, f)
	return f
}

// Table adds a table of the measure's own making. The first row is its head.
func (r *Report) Table(rows [][]string) { r.tables = append(r.tables, table(rows)) }

// AtMost sets a target.
func (r *Report) AtMost(name string, value, bound float64) {
	r.targets = append(r.targets, target{name, fmt.Sprint("at most ", bound), value, value <= bound})
}

// AtLeast sets a target.
func (r *Report) AtLeast(name string, value, bound float64) {
	r.targets = append(r.targets, target{name, fmt.Sprint("at least ", bound), value, value >= bound})
}

// Ratio compares two figures by their medians.
func Ratio(a, b *Figure) float64 { return a.Median() / b.Median() }

// Targets returns how many targets hold, and the names of the others.
func (r *Report) Targets() (held int, missed []string) {
	for _, t := range r.targets {
		if t.held {
			held++
		} else {
			missed = append(missed, t.name)
		}
	}
	return held, missed
}

// String gives the report's tables.
func (r *Report) String() string {
	figures := [][]string{{"Figure", "Unit", "Median (lowest to highest)"}}
	for _, f := range r.figures {
		figures = append(figures, []string{f.Name, f.Unit, f.String()})
	}
	targets := [][]string{{"Target", "Bound", "Found", "Verdict"}}
	for _, t := range r.targets {
		verdict := "**missed**"
		if t.held {
			verdict = "holds"
		}
		targets = append(targets, []string{t.name, t.bound, round(t.value), verdict})
	}
	return table(figures) + strings.Join(r.tables, "") + table(targets)
}

func table(rows [][]string) string {
	if len(rows) < 2 {
		return ""
	}
	var text strings.Builder
	for _, row := range slices.Insert(slices.Clone(rows), 1, slices.Repeat([]string{"---"}, len(rows[0]))) {
		fmt.Fprintf(&text, "| %s |\n", strings.Join(row, " | "))
	}
	return text.String() + "\n"
}
