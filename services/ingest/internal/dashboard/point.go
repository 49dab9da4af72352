package dashboard

import (
	"math"

	"github.com/ballast-lb/ballast/events"
)

// point is one node in one sample. Points are most of what an unopened dashboard holds, so each takes only 12 bytes.
type point struct {
	weight, success fraction
	calls, latency  float32
}

// unknown stands for a figure that a node does not have.
var unknown = float32(math.NaN())

func isKnown(value float32) bool { return !math.IsNaN(float64(value)) }

func orUnknown(value *float64) float32 {
	if value == nil {
		return unknown
	}
	return float32(*value)
}

// fraction is a value from 0 to 1, in steps finer than a plot can show.
type fraction uint16

const wholeFraction, unknownFraction fraction = 60_000, math.MaxUint16

func fractionOf(value float64) fraction { return fraction(math.Round(value * float64(wholeFraction))) }

func (f fraction) value() float32 {
	if f == unknownFraction {
		return unknown
	}
	return float32(f) / float32(wholeFraction)
}

var unknownPoint = point{unknownFraction, unknownFraction, unknown, unknown}

func pointOf(node events.NodeWeight) point {
	p := unknownPoint
	p.weight, p.calls = fractionOf(node.Weight), float32(node.CallsPerSecond)
	if node.SuccessRate != nil {
		p.success = fractionOf(*node.SuccessRate)
	}
	if node.LatencyMS > 0 {
		p.latency = float32(node.LatencyMS)
	}
	return p
}
