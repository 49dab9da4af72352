package health

import (
	"slices"
	"time"
)

// enoughCalls is how many calls must all be slow to show a queue. Among so many,
// a node whose latency merely varies nearly always has a quick one.
const enoughCalls = 16

// lately holds the latest readings with successes, as few as have enoughCalls.
type lately []Reading

func (l *lately) add(r Reading) {
	*l = append(*l, r)
	from, calls := len(*l), 0
	for from > 0 && calls < enoughCalls {
		from--
		calls += (*l)[from].Successes
	}
	*l = slices.Delete(*l, 0, from)
}

// latencies returns the typical latency and the lowest. There must be a reading.
func (l *lately) latencies() (typical, fastest time.Duration) {
	sum, calls := 0.0, 0.0
	fastest = (*l)[0].Fastest
	for _, r := range *l {
		sum += float64(r.Latency) * float64(r.Successes)
		calls += float64(r.Successes)
		fastest = min(fastest, r.Fastest)
	}
	return time.Duration(sum / calls), fastest
}
