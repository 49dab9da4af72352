package figure

import (
	"math"
	"slices"
	"testing"
)

func TestAFigureShowsItsMedianAndSpread(t *testing.T) {
	for want, samples := range map[string][]float64{
		"2.00 (1.00 to 9.00)":   {9, 1, 2},
		"2.50 (1.00 to 9.00)":   {9, 3, 1, 2},
		"12346":                 {12345.6},
		"0.0123 (0 to 45.7)":    {0.01234, 0, 45.67},
		"never (1.00 to never)": {1, math.Inf(1), math.Inf(1)},
		"NaN":                   nil,
	} {
		if got := (&Figure{samples: samples}).String(); got != want {
			t.Errorf("%v show as %q, want %q", samples, got, want)
		}
	}
}

func TestPercentilesGoByRank(t *testing.T) {
	var samples []float64
	for i := 150; i > 0; i-- {
		samples = append(samples, float64(i))
	}
	for percent, want := range map[int]float64{0: 1, 50: 75, 99: 149, 100: 150} {
		if got := Percentile(samples, percent); got != want {
			t.Errorf("percentile %d of 1 to 150 is %v, want %v", percent, got, want)
		}
	}
}

func TestTargetsAreJudgedBeforeRounding(t *testing.T) {
	var r Report
	r.AtMost("on the upper bound", 1.5, 1.5)
	r.AtLeast("on the lower bound", 30, 30)
	r.AtMost("just over", 1.5001, 1.5)
	r.AtLeast("just under", 29.999, 30)
	untaken := Ratio(r.Figure("a", "ms"), r.Figure("b", "ms"))
	r.AtMost("untaken, at most", untaken, 1)
	r.AtLeast("untaken, at least", untaken, 1)

	want := []string{"just over", "just under", "untaken, at most", "untaken, at least"}
	if held, missed := r.Targets(); held != 2 || !slices.Equal(missed, want) {
		t.Errorf("%d hold and %q are missed, want 2 and %q", held, missed, want)
	}
}

func TestAReportIsMarkdown(t *testing.T) {
	var r Report
	ours, theirs := r.Figure("ours", "ms"), r.Figure("theirs", "ms")
	ours.Add(2)
	ours.Add(4)
	theirs.Add(12)
	r.AtMost("ours / theirs", Ratio(ours, theirs), 0.1)
	r.AtLeast("theirs / ours", Ratio(theirs, ours), 2)

	const want = `| Figure | Unit | Median (lowest to highest) |
| --- | --- | --- |
| ours | ms | 3.00 (2.00 to 4.00) |
| theirs | ms | 12.0 |

| Target | Bound | Found | Verdict |
| --- | --- | --- | --- |
| ours / theirs | at most 0.1 | 0.250 | **missed** |
| theirs / ours | at least 2 | 4.00 | holds |

`
	if got := r.String(); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
