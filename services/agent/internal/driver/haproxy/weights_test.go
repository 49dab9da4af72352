package haproxy

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

func TestStaticWeights(t *testing.T) {
	t.Parallel()
	drivertest.RunStaticWeights(t, factory(filedriver.Config{NoWeights: true}))
}

func withWeights(service driver.Service, static ...int) driver.Service {
	service.Upstreams = slices.Clone(service.Upstreams)
	for i, weight := range static {
		service.Upstreams[i].Weight = lbr.NewWeight(weight)
	}
	return service
}

func TestStaticWeightsAreMultipliedByHealthWithNoReload(t *testing.T) {
	t.Parallel()
	for name, cfg := range map[string]filedriver.Config{backendName("app"): {}, "app": {Weights: true, Baragon: userConfig(t)}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, a, b := newRig(t, cfg), backend.Start(t, "a"), backend.Start(t, "b")
			app := drivertest.Service("app", "/app", a, b)
			r.Start(app)
			r.Put(withWeights(app, 100, 25))
			r.awaitWeights(name, map[string]int{a.Addr: 100, b.Addr: 25})
			r.Publish("app", map[string]float64{a.Addr: 0.6, b.Addr: 0.24})
			r.awaitWeights(name, map[string]int{a.Addr: 100, b.Addr: 10})
			r.expectReloads(0)
		})
	}
}

func TestFittedWeightsKeepARolloutsSplit(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		percent, added, old := []int{5, 25, 50, 75, 95}[random.IntN(5)], 1+random.IntN(20), 1+random.IntN(20)
		if added > 4*old || old > 4*added {
			continue
		}
		each := []float64{float64(percent) / float64(added), float64(100-percent) / float64(old)}
		share := func(side int) []int {
			return []int{weights.Full * int(math.Round(lbr.MaxWeight*each[side]/slices.Max(each)))}
		}
		fitted := fitWeights(slices.Concat(slices.Repeat(share(0), added), slices.Repeat(share(1), old)))
		first, last := fitted[0], fitted[len(fitted)-1]
		got := 100 * float64(first*added) / float64(first*added+last*old)
		if math.Abs(got-float64(percent)) > 0.3 || slices.Min(fitted) < 1 || slices.Max(fitted) > maxWeight {
			t.Errorf("%d%% for %d nodes beside %d gives %.2f%%, with the weights %d and %d", percent, added, old, got, first, last)
		}
	}
}

func TestWhatIsAdaptive(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		cfg  filedriver.Config
		want bool
	}{
		"by default":                   {filedriver.Config{}, true},
		"turned off":                   {filedriver.Config{NoWeights: true}, false},
		"a user's templates":           {filedriver.Config{Baragon: userConfig(t)}, false},
		"a user's templates, asked to": {filedriver.Config{Baragon: userConfig(t), Weights: true}, true},
	} {
		can := newDriver(t, c.cfg, "127.0.0.1:8000", t.TempDir(), t.Output()).Capabilities()
		if can.ReportsOutcomes != c.want || can.FollowsWeights != c.want {
			t.Errorf("%s: got %+v", name, can)
		}
	}
}

func TestAHostThatKeepsCallsWaitingGetsTheLowestWeightEvenWithWeightsOff(t *testing.T) {
	t.Parallel()
	r, live, refusing, silent := newRig(t, filedriver.Config{NoWeights: true}), backend.Start(t, "live"), backend.Start(t, "refusing"), backend.StartSilent(t)
	refusing.Kill()
	options := lbr.Options{"nginxProxyConnectTimeout": "2s"}
	r.Start(
		withOptions(withUpstreams(drivertest.Service("off", "/off"), live.Addr, silent.Addr().String()), "", options),
		withOptions(drivertest.Service("down", "/down", live, refusing), "", options),
	)
	for _, path := range []string{"/down", "/down", "/off", "/off"} {
		if got := r.Call(path).From(); got != "live" {
			t.Fatalf("%s answered %s", got, path)
		}
	}
	r.awaitWeights(backendName("off"), map[string]int{live.Addr: 100, silent.Addr().String(): 1})
	r.awaitWeights(backendName("down"), map[string]int{live.Addr: 100, refusing.Addr: 100})
	if outcomes := r.Adaptive().Outcomes(); len(outcomes) > 0 {
		t.Errorf("got the outcomes %v", outcomes)
	}
	if marked := r.driver().unreachable.byService(time.Now().Add(unreachableFor + time.Second)); len(marked) > 0 {
		t.Errorf("%v is still marked once its time has passed", marked)
	}
	r.awaitWeights(backendName("off"), map[string]int{live.Addr: 100, silent.Addr().String(): 100})
}
