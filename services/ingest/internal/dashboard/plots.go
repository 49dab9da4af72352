package dashboard

import (
	"math"
	"slices"
	"strconv"
)

// plots holds one node's values, one of each kind for each of its service's times.
type plots struct {
	Weight  line `json:"weight"`
	Success line `json:"success"`
	Latency line `json:"latency"`
}

func (p *plots) add(next point) {
	p.Weight, p.Success, p.Latency = append(p.Weight, next.weight.value()), append(p.Success, next.success.value()), append(p.Latency, next.latency)
}

// line is a run of values, with NaN where it breaks.
type line []float32

// MarshalJSON writes null for NaN, and no more digits than a plot can show.
func (l line) MarshalJSON() ([]byte, error) {
	text := []byte{'['}
	for i, value := range l {
		if i > 0 {
			text = append(text, ',')
		}
		if v := float64(value); math.IsNaN(v) || math.IsInf(v, 0) {
			text = append(text, "null"...)
		} else {
			text = strconv.AppendFloat(text, v, 'g', 4, 32)
		}
	}
	return append(text, ']'), nil
}

// plot fills in the nodes' plots, and returns their times.
func plot(nodes []nodeRow, samples []sample) []int64 {
	columns := withGaps(samples)
	for _, s := range columns {
		for i := range nodes {
			next := unknownPoint
			if at := slices.Index(s.nodes, nodes[i].Upstream); at >= 0 {
				next = s.points[at]
			}
			nodes[i].Plots.add(next)
		}
	}
	return timesOf(columns)
}

// withGaps puts an empty sample in each gap, so that no line is drawn across it.
func withGaps(samples []sample) (columns []sample) {
	for i, s := range samples {
		if s.afterGap && i > 0 {
			columns = append(columns, sample{at: (samples[i-1].at + s.at) / 2})
		}
		columns = append(columns, s)
	}
	return columns
}

func timesOf(samples []sample) []int64 {
	times := make([]int64, len(samples))
	for i, s := range samples {
		times[i] = s.at
	}
	return times
}
