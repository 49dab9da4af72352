package nginx

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

type load struct {
	at     time.Duration
	weight int
}

// debounce offers a debouncer one node's weight at each tick of a minute, and returns what it loads.
func debounce(weightAt func(time.Duration) int, reloadTakes time.Duration, oldWorkers int) (loads []load) {
	var d debouncer
	start, loaded := time.Unix(0, 0), map[string]weights.Weights{}
	for at := time.Duration(0); at < time.Minute; at += filedriver.TickInterval {
		wanted := map[string]weights.Weights{}
		if weight := weightAt(at); weight < weights.Full {
			wanted["app"] = weights.Weights{"node": weight}
		}
		if next, ok := d.due(start.Add(at), loaded, wanted)["app"]; ok {
			loaded["app"], loads = next, append(loads, load{at, next.Of("node")})
			d.pause(start.Add(at-reloadTakes), start.Add(at), oldWorkers)
		}
	}
	return loads
}

// steps gives a weight for each of the first seconds. The last one stays.
func steps(bySecond ...int) func(time.Duration) int {
	return func(at time.Duration) int { return bySecond[min(int(at/time.Second), len(bySecond)-1)] }
}

func TestDebouncer(t *testing.T) {
	const s = time.Second
	random := rand.New(rand.NewPCG(1, 2))
	between := func(low, high int) func(time.Duration) int {
		return func(time.Duration) int { return low + random.IntN(high-low+1) }
	}
	for name, c := range map[string]struct {
		weightAt    func(time.Duration) int
		reloadTakes time.Duration
		oldWorkers  int
		want        []load
	}{
		"noise costs nothing":          {weightAt: between(51, 100)},
		"a blip costs nothing":         {weightAt: steps(100, 1, 100)},
		"a sick node stays down":       {weightAt: steps(1, 1, 2, 5, 3), want: []load{{s, 1}}},
		"recovery waits for the pause": {weightAt: steps(1, 1, 100), want: []load{{s, 1}, {6 * s, 100}}},
		"a slow recovery goes in steps": {
			weightAt: steps(1, 1, 10, 10, 10, 10, 10, 19, 19, 19, 19, 19, 60, 60, 74, 74, 74, 74, 74, 74, 75),
			want:     []load{{s, 1}, {6 * s, 10}, {13 * s, 60}, {21 * s, 100}},
		},
		"slow reloads are rarer": {weightAt: steps(1, 1, 100), reloadTakes: 2 * s, want: []load{{s, 1}, {21 * s, 100}}},
		"old workers slow it":    {weightAt: steps(1, 1, 100), oldWorkers: 16, want: []load{{s, 1}, {16 * s, 100}}},
	} {
		if got := debounce(c.weightAt, c.reloadTakes, c.oldWorkers); !slices.Equal(got, c.want) {
			t.Errorf("%s: loaded %v, want %v", name, got, c.want)
		}
	}
}

func TestFlappingWeightsAreRateLimited(t *testing.T) {
	loads := debounce(func(at time.Duration) int { return []int{1, weights.Full}[at/(2*time.Second)%2] }, 0, 0)
	if len(loads) < 2 || len(loads) > int(time.Minute/minPause) {
		t.Errorf("a minute of flapping loaded %v", loads)
	}
}
