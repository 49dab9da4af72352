package balancer

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
)

var policies = []Policy{Adaptive, Essay, Essay2019, RoundRobin}

func numbered(count int) []string {
	nodes := make([]string, count)
	for i := range nodes {
		nodes[i] = strconv.Itoa(i)
	}
	return nodes
}

// The names come from the engine, so this holds its numbers to the public ones.
func TestEachConstantHasItsName(t *testing.T) {
	const want = "adaptive essay essay2019 round-robin ignored success failure timeout abandoned"
	if got := fmt.Sprint(Adaptive, Essay, Essay2019, RoundRobin, Ignored, Success, Failure, Timeout, Abandoned); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestPolicyAsText(t *testing.T) {
	for _, want := range policies {
		var got Policy
		name, _ := want.MarshalText()
		if err := got.UnmarshalText(name); err != nil || got != want {
			t.Errorf("%s came back as %v, error %v", name, got, err)
		}
	}
	if err := new(Policy).UnmarshalText([]byte("fastest")); err == nil || !strings.Contains(err.Error(), "adaptive, essay, essay2019") {
		t.Errorf("error = %v, want one that lists the policies", err)
	}
}

func TestARefusedCallIsHarmless(t *testing.T) {
	call, err := New(nil, Config{}).Pick()
	if !errors.Is(err, ErrNoNodes) {
		t.Errorf("error = %v, want %v", err, ErrNoNodes)
	}
	call.Done(Failure)
	if call.Node() != "" || call.Retry() {
		t.Error("the call has a node")
	}
}

func TestPickAndDoneDoNotAllocate(t *testing.T) {
	b := New(numbered(20), Config{})
	// AllocsPerRun rounds down, so one run has to span many sweeps.
	allocs := testing.AllocsPerRun(5, func() {
		for range 200 {
			call, _ := b.Pick()
			call.Done(Success)
			call, _ = b.PickContext(t.Context())
			call.Done(Failure)
		}
	})
	if allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestConcurrentUse(t *testing.T) {
	for _, policy := range policies {
		b := New(numbered(3), Config{Policy: policy})
		var wg sync.WaitGroup
		for range 4 {
			wg.Go(func() {
				for i := range 500 {
					call, err := b.Pick()
					if err != nil && !errors.Is(err, ErrOverloaded) {
						t.Error(err)
					}
					switch i % 50 {
					case 0:
						b.SetNodes(numbered(1 + i%7))
					case 1:
						call.Retry()
					case 2:
						b.engine().Summarize()
					}
					call.Done(Outcome(i % 4))
				}
			})
		}
		wg.Wait()
	}
}

func BenchmarkPickAndDone(b *testing.B) {
	for _, policy := range policies {
		for _, nodes := range []int{3, 20, 1000} {
			b.Run(fmt.Sprintf("%v/nodes=%d", policy, nodes), func(b *testing.B) {
				balancer := New(numbered(nodes), Config{Policy: policy})
				b.ReportAllocs()
				for b.Loop() {
					call, err := balancer.Pick()
					if err != nil {
						b.Fatal(err)
					}
					call.Done(Success)
				}
			})
		}
	}
}

func TestARetryEndsOnceNoNodeIsLeft(t *testing.T) {
	b := New([]string{"a"}, Config{})
	call, err := b.Pick()
	if b.SetNodes(nil); err != nil || call.Retry() {
		t.Errorf("the call moved to %q (%v)", call.Node(), err)
	}
}
