package picker

import (
	"testing"

	"pgregory.net/rapid"
)

func TestTreeDrawsAsALinearScanDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		// Whole weights keep both ways of adding them exact.
		weight := rapid.IntRange(0, 9)
		weights := rapid.SliceOfN(weight, 1, 70).Draw(t, "weights")
		weightTree := newWeightTree(len(weights))
		weightTree.fill(len(weights), func(i int) float64 { return float64(weights[i]) })
		changed := rapid.IntRange(0, len(weights)-1).Draw(t, "changed")
		weights[changed] = weight.Draw(t, "weight")
		weightTree.set(changed, float64(weights[changed]))

		point := 0.5
		for want, weight := range weights {
			for range weight {
				if got := weightTree.draw(point / weightTree.total()); got != want {
					t.Fatalf("draw at %v = %d, want %d", point, got, want)
				}
				point++
			}
		}
		if weightTree.total() != point-0.5 {
			t.Fatalf("total = %v, want %v", weightTree.total(), point-0.5)
		}
	})
}
