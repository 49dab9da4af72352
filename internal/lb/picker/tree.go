package picker

// weightTree draws an index with a chance proportional to its weight. Drawing and
// changing a weight both take logarithmic time.
//
// It is a binary heap of sums: entry 1 is the root, and the second half holds
// the weights. Sums are recomputed, never adjusted, so rounding cannot build up.
type weightTree []float64

func newWeightTree(size int) weightTree {
	leaves := 1
	for leaves < size {
		leaves *= 2
	}
	return make(weightTree, 2*leaves)
}

func (t weightTree) total() float64 { return t[1] }

func (t weightTree) get(index int) float64 { return t[len(t)/2+index] }

func (t weightTree) set(index int, weight float64) {
	i := len(t)/2 + index
	t[i] = weight
	for ; i > 1; i /= 2 {
		weight += t[i^1]
		t[i/2] = weight
	}
}

// fill sets the first size weights, in linear time.
func (t weightTree) fill(size int, weight func(index int) float64) {
	leaves := len(t) / 2
	for index := range size {
		t[leaves+index] = weight(index)
	}
	for i := leaves - 1; i > 0; i-- {
		t[i] = t[2*i] + t[2*i+1]
	}
}

// draw maps a number in [0, 1) to an index of positive weight. There must be one.
func (t weightTree) draw(uniform float64) int {
	rest, i := uniform*t.total(), 1
	for i < len(t)/2 {
		i *= 2
		if rest >= t[i] && t[i+1] > 0 {
			rest -= t[i]
			i++
		}
	}
	return i - len(t)/2
}
