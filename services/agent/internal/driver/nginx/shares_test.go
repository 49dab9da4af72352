package nginx

import (
	"fmt"
	"io"
	"math"
	"net/netip"
	"runtime"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv"
	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/drivertest"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

func withWeights(s driver.Service, weights ...int) driver.Service {
	for i, weight := range weights {
		s.Upstreams[i].Weight = lbr.NewWeight(weight)
	}
	return s
}

// checkShare makes a run of calls. Each worker takes turns by itself, and so may be one call off.
func (r *rig) checkShare(path string, b *backend.Backend, want float64) error {
	const calls = 200
	got := 0
	for range calls {
		if r.Call(path).From() == b.Name {
			got++
		}
	}
	if math.Abs(float64(got)-want*calls) > float64(runtime.GOMAXPROCS(0)) {
		return fmt.Errorf("%s got %d of %d calls, want %.0f", b.Name, got, calls, want*calls)
	}
	return nil
}

func TestStaticWeightsSplitCallsAtOnce(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		t.Parallel()
		drivertest.RunStaticWeights(t, w.factory(filedriver.Config{NoWeights: true}, io.Discard))
	})
}

func TestHealthMultipliesStaticWeights(t *testing.T) {
	bothWays(t, func(t *testing.T, w way) {
		r := w.newRig(t, filedriver.Config{Weights: true})
		large, small := backend.Start(t, "large"), backend.Start(t, "small")
		r.Start(withWeights(service("app", "/app", large, small), 900, 100))
		r.Publish("app", map[string]float64{large.Addr: 0.1, small.Addr: 0.9})
		if !w.usesLua() {
			r.awaitLogged(weightsLine, 1)
		}
		testenv.Eventually(t, func() error { return r.checkShare("/app", large, 0.5) })
	})
}

func TestFrequentUpdatesFavourNoNode(t *testing.T) {
	r := withLua.newRig(t, filedriver.Config{})
	a, b := backend.Start(t, "a"), backend.Start(t, "b")
	r.Start(service("app", "/app", a, b))
	calls := 20 * runtime.GOMAXPROCS(0)
	for i := range calls {
		r.Put(withWeights(service("app", "/app", a, b), 100, 100+i%2))
		r.Call("/app")
	}
	if fewest := min(a.Calls(), b.Calls()); fewest < calls*2/5 {
		t.Errorf("a node got %d of %d calls", fewest, calls)
	}
}

func TestEndpointsDivideTheWeightOfTheirNode(t *testing.T) {
	node := func(weight int, ports ...uint16) (n driver.Node) {
		for _, port := range ports {
			n.Endpoints = append(n.Endpoints, netip.AddrPortFrom(netip.IPv6Loopback(), port))
		}
		n.Weight = weight
		return n
	}
	for want, nodes := range map[string][]driver.Node{
		"[::1]:1=1 [::1]:2=1 [::1]:3=1":  {node(100, 1, 2), node(100, 2, 3)},
		"[::1]:1=1 [::1]:2=1 [::1]:3=38": {node(5, 1, 2), node(95, 3)},
		"[::1]:1=3 [::1]:2=1":            {node(10, 1), node(20, 1), node(10, 2)},
	} {
		s := renderedService{Service: filedriver.Service{Nodes: nodes}}
		if got := s.shares().String(); got != want {
			t.Errorf("%v have the shares %s, want %s", nodes, got, want)
		}
	}
}
