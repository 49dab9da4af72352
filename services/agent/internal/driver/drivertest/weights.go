package drivertest

import (
	"math"
	"testing"

	"github.com/ballast-lb/ballast/internal/testenv/backend"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// RunStaticWeights checks that each new split holds from the first calls after Apply returns, as a rollout needs.
func RunStaticWeights(t *testing.T, factory Factory) {
	// The tolerance allows for a proxy whose workers each take their own turns.
	const calls, tolerance = 100, 3
	backends := []*backend.Backend{backend.Start(t, "a"), backend.Start(t, "b"), backend.Start(t, "c"), backend.Start(t, "d")}
	p := NewProxy(t, factory)
	p.Start(Service("app", "/app", backends[:2]...))
	// A weight of zero stands for a backend that is not listed.
	for _, split := range [][4]int{
		{100, 100},
		{950, 950, 50, 50},
		{750, 750, 250, 250},
		{500, 500, 500, 500},
		{0, 0, 100, 100},
		{50, 0, 475, 475},
		{95, 5},
		{5, 95},
		{1, 2, 3, 4},
		{1000, 1, 1, 10},
		{100, 100, 100},
	} {
		service, total := Service("app", "/app"), 0
		for i, weight := range split {
			if upstream := Upstream(backends[i].Addr); weight > 0 {
				upstream.Weight, total = lbr.NewWeight(weight), total+weight
				service.Upstreams = append(service.Upstreams, upstream)
			}
		}
		p.Put(service)
		got := map[string]int{}
		for range calls {
			got[p.Call("/app").From()]++
		}
		for i, b := range backends {
			if want := float64(calls*split[i]) / float64(total); math.Abs(float64(got[b.Name])-want) > tolerance {
				t.Errorf("with the weights %v the first calls went to %v, want %.0f for %s", split, got, want, b.Name)
			}
		}
	}
}
