package picker

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// The defaults of the Vegas limiter in Netflix's concurrency-limits.
const (
	vegasStart = 20
	vegasMax   = 1000
	vegasProbe = 30 // the fastest latency is measured anew within this many limits' worth of calls
)

// vegas is the essay's limiter. It reads the queue at a node off how far each
// latency exceeds the fastest.
type vegas struct {
	limit      int
	fastest    time.Duration
	untilProbe int
}

func (v *vegas) update(outcome health.Outcome, latency time.Duration, inFlight int, random *rand.Rand) {
	if outcome != health.Success && outcome != health.Timeout || latency <= 0 {
		return
	}
	if v.untilProbe--; v.untilProbe < 0 {
		v.untilProbe = int((1 + random.Float64()) / 2 * vegasProbe * float64(v.limit))
		v.fastest = latency
		return
	}
	if latency < v.fastest {
		v.fastest = latency
		return
	}

	step := max(int(math.Log10(float64(v.limit))), 1)
	queue := int(math.Ceil(float64(v.limit) * (1 - float64(v.fastest)/float64(latency))))
	switch {
	case outcome == health.Timeout:
		v.limit -= step
	case 2*inFlight < v.limit:
		// A limit that is hardly used has not been put to the test.
	case queue <= step:
		v.limit += 6 * step
	case queue < 3*step:
		v.limit += step
	case queue > 6*step:
		v.limit -= step
	}
	v.limit = min(max(v.limit, 1), vegasMax)
}
