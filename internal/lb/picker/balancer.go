// Package picker picks a node for each call and learns from how the call ends.
//
// It is the engine of the public package balancer, and adds what only Ballast's
// own code needs: a replaceable clock, and the exchange with health-stats.
package picker

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
)

// The public package documents these errors.
var (
	ErrNoNodes    = errors.New("balancer: the service has no nodes")
	ErrOverloaded = errors.New("balancer: the service is overloaded")
)

// Config sets up a [Balancer]. The zero value is ready to use.
type Config struct {
	Policy health.Policy
	// Timeout is how long callers wait; [health.DefaultTimeout] unless positive.
	Timeout time.Duration
	// Clock returns the time since a fixed moment; nil means the real time.
	Clock func() time.Duration
	// Random is used under the balancer's lock; nil means a randomly seeded source.
	Random *rand.Rand
}

// Balancer spreads one service's calls over its nodes. It is safe for
// concurrent use and starts no goroutine.
type Balancer struct {
	policy  health.Policy
	timeout time.Duration
	clock   func() time.Duration

	mu        sync.Mutex
	random    *rand.Rand
	nodes     []*node
	records   []*health.Record // room for peers to answer in
	byAddress map[string]*node
	// weights holds zero for a node that was found full, until it is next weighed.
	weights tree
	turn    uint32 // counts draws, from a random start so that clients are out of step
	retries retryBudget
	fleet   fleet

	// As of the last sweep:
	survey  health.Survey
	busiest int // the most calls open at one node

	swept, gauged time.Duration
	unswept       int  // picks since swept
	outdated      bool // set to have the next pick sweep
}

// New returns a balancer over the given nodes.
func New(addresses []string, cfg Config) *Balancer {
	b := &Balancer{policy: cfg.Policy, timeout: cfg.Timeout, clock: cfg.Clock, random: cfg.Random}
	if b.timeout <= 0 {
		b.timeout = health.DefaultTimeout
	}
	if b.clock == nil {
		start := time.Now()
		b.clock = func() time.Duration { return time.Since(start) }
	}
	if b.random == nil {
		b.random = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	}
	if b.policy == health.Adaptive {
		b.turn = b.random.Uint32()
	}
	b.SetNodes(addresses)
	return b
}

// SetNodes replaces the nodes. Those that stay keep what was learned of them,
// and an address that is repeated counts once.
func (b *Balancer) SetNodes(addresses []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, n := range b.nodes {
		n.index = removed
	}
	known := b.byAddress
	b.nodes, b.records, b.byAddress = nil, nil, make(map[string]*node, len(addresses))
	for _, address := range addresses {
		if b.byAddress[address] != nil {
			continue
		}
		n := known[address]
		if n == nil {
			n = &node{address: address, record: health.NewRecord(b.policy), vegas: vegas{limit: vegasStart}, advice: 1}
		}
		n.index = len(b.nodes)
		b.nodes, b.byAddress[address] = append(b.nodes, n), n
	}
	b.weights = newTree(len(b.nodes))
	b.sweep(b.clock())
}

// Pick chooses the node for a call. It fails with [ErrNoNodes] or [ErrOverloaded].
func (b *Balancer) Pick() (Call, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.nodes) == 0 {
		return Call{}, ErrNoNodes
	}
	now := b.clock()
	b.unswept++
	b.fleet.offered++
	b.sweepIfDue(now)
	if b.fleet.capped(now) && b.random.Float64() >= b.fleet.admit {
		return Call{}, ErrOverloaded
	}
	n := b.take(now, nil)
	if n == nil {
		return Call{}, ErrOverloaded
	}
	b.retries.earn()
	return Call{balancer: b, node: n, started: now}, nil
}

// nextPoint returns a number in [0, 1) to draw a node by. The default policy
// cuts that range into one part a node and takes the parts in turn, so equal
// nodes are called in rotation, and unequal ones still by their weights.
func (b *Balancer) nextPoint() float64 {
	point := b.random.Float64()
	if b.policy != health.Adaptive {
		return point
	}
	b.turn++
	parts := uint32(len(b.nodes))
	return (float64(b.turn%parts) + point) / float64(parts)
}

// take begins a call on the first node of a weighted shuffle that is under its
// limit and not to be avoided. It shuffles only as far as it has to walk.
func (b *Balancer) take(now time.Duration, avoid []*node) *node {
	if len(b.nodes) == 0 {
		return nil
	}
	for point := b.nextPoint(); b.weights.total() > 0; point = b.random.Float64() {
		n := b.nodes[b.weights.draw(point)]
		if b.admits(n) && !slices.Contains(avoid, n) {
			n.begin(now)
			b.reweigh(n, now)
			return n
		}
		b.weights.set(n.index, 0)
	}
	return nil
}
