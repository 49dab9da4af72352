package health

import (
	"math"
	"time"
)

// The numbers in this file are those of the essay "Adaptive load balancing".
const (
	bucketCount = 6
	bucketWidth = 5 * time.Second
	bucketRatio = 3 // how much more a bucket counts than the next older one
	essayFloor  = 0.0001
)

// SuccessRate weighs a node by its own success rate alone, as the essay does.
type SuccessRate interface {
	// Add records finished calls, of which some succeeded.
	Add(now time.Duration, successes, finished float64)
	// Weight is above 0 and at most 1.
	Weight(now time.Duration, nodes int) float64
}

// NewSuccessRate returns nil for a policy that is not one of the essay's.
func NewSuccessRate(policy Policy) SuccessRate {
	switch policy {
	case Essay:
		return new(window)
	case Essay2019:
		return new(average)
	default:
		return nil
	}
}

// essayWeight cubes a success rate. The essay floors only the rate, which
// leaves a dead node about one call in 10^13, so the weight is floored too.
func essayWeight(rate float64, nodes int) float64 {
	return max(rate*rate*rate, essayFloor/float64(nodes))
}

type bucket struct{ successes, finished float64 }

// window is the essay's sliding window.
type window struct {
	buckets [bucketCount]bucket // newest first
	sticky  bucket              // the last bucket to leave the window with calls in it
	start   time.Duration       // of the newest bucket
}

func (w *window) Add(now time.Duration, successes, finished float64) {
	w.slide(now)
	w.buckets[0].successes += successes
	w.buckets[0].finished += finished
}

func (w *window) slide(now time.Duration) {
	steps := int64((now - w.start) / bucketWidth)
	w.start += time.Duration(steps) * bucketWidth
	for range min(steps, bucketCount) {
		if oldest := w.buckets[bucketCount-1]; oldest.finished > 0 {
			w.sticky = oldest
		}
		copy(w.buckets[1:], w.buckets[:])
		w.buckets[0] = bucket{}
	}
}

func (w *window) Weight(now time.Duration, nodes int) float64 {
	w.slide(now)
	var sum bucket
	for _, b := range w.buckets {
		sum = bucket{sum.successes*bucketRatio + b.successes, sum.finished*bucketRatio + b.finished}
	}
	switch {
	case sum.finished > 0:
		return essayWeight(sum.successes/sum.finished, nodes)
	case w.sticky.finished > 0:
		return essayWeight(max(w.sticky.successes/w.sticky.finished, essayFloor/float64(nodes)), nodes)
	default:
		return 1
	}
}

// average is the 2019 update's single decaying average. The update names no
// rate of decay, so this one decays as fast as the buckets do.
type average struct {
	bucket
	updated time.Duration
}

func (a *average) Add(now time.Duration, successes, finished float64) {
	keep := math.Pow(bucketRatio, -float64(now-a.updated)/float64(bucketWidth))
	a.bucket = bucket{a.successes*keep + successes, a.finished*keep + finished}
	a.updated = now
}

func (a *average) Weight(_ time.Duration, nodes int) float64 {
	if a.finished == 0 {
		return 1
	}
	return essayWeight(a.successes/a.finished, nodes)
}
