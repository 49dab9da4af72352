// Package picker picks a node for each call and learns from how the call ends.
//
// It is the engine of the public package balancer, and adds what only Ballast's
// own code needs: a replaceable clock, and the exchange with health-stats.
package picker

import (
	"container/list"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/lists"
)

// The public package documents these errors.
var (
	ErrNoNodes    = errors.New("balancer: the service has no nodes")
	ErrOverloaded = errors.New("balancer: the service is overloaded")
)

// Config sets up a [Balancer].
type Config struct {
	Policy health.Policy
	// Timeout is how long callers wait, for reports only; [health.DefaultTimeout] unless positive.
	Timeout time.Duration
	// Clock must be set.
	Clock Clock
	// Random is used under the balancer's lock; nil means a randomly seeded source.
	Random *rand.Rand
}

// Clock is a source of time.
type Clock interface {
	// Now returns the time since a fixed moment.
	Now() time.Duration
	// AfterFunc has f called once, after the delay, and never before AfterFunc returns.
	AfterFunc(delay time.Duration, f func())
}

// policy chooses among a balancer's nodes. The balancer's lock guards it.
type policy interface {
	// reset is called when the nodes or the advice on them have changed.
	reset(now time.Duration)
	// choose returns the node for a call, which is none of those that it has tried, or nil.
	choose(now time.Duration, tried triedNodes) *node
	// ended is told of a call's end, which the node has counted already.
	ended(now time.Duration, c endedCall)
}

// Balancer spreads one service's calls over its nodes. It is safe for concurrent use.
type Balancer struct {
	timeout time.Duration
	clock   Clock

	mu        sync.Mutex
	policy    policy
	random    *rand.Rand
	nodes     []*node
	byAddress lists.Index[*node]
	// outdated is closed at the next change of members, or is nil if nobody has asked for them.
	outdated chan struct{}
	turn     uint // counts turns, from a random start so that clients are out of step
	// turns holds the nodes' static weights, or is nil if those are equal.
	turns   weightTree
	retries retryBudget
	advice  advice

	limiter     limiter
	held        list.List // of *HeldCall, the oldest first
	timerSet    bool
	nextRelease time.Duration

	offered, overLimit int // picks since the last summary, and those that the limiter did not admit
}

// New returns a balancer over the given nodes.
func New(nodes []health.Node, cfg Config) *Balancer {
	b := &Balancer{timeout: cfg.Timeout, clock: cfg.Clock, random: cfg.Random}
	if b.timeout <= 0 {
		b.timeout = health.DefaultTimeout
	}
	if b.random == nil {
		b.random = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	}
	b.turn = uint(b.random.Uint32())
	switch cfg.Policy {
	case health.Essay, health.Essay2019:
		b.policy = &essay{Balancer: b, version: cfg.Policy}
	case health.RoundRobin:
		b.policy = roundRobin{b}
	default:
		b.policy = &adaptive{Balancer: b}
	}
	b.SetNodes(nodes)
	return b
}

// SetNodes replaces the nodes. Those that stay keep what was learned of them,
// and an address that is repeated counts once, with its highest weight.
func (b *Balancer) SetNodes(nodes []health.Node) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, n := range b.nodes {
		n.index = removed
	}
	known, added := b.byAddress, false
	listed := make(map[string]*node, len(nodes))
	b.nodes = make([]*node, 0, len(nodes))
	for _, member := range nodes {
		if n := listed[member.Address]; n != nil {
			n.weight = max(n.weight, member.StaticWeight())
			continue
		}
		n := known.Find(member.Address)
		if n == nil {
			n, added = newNode(member.Address), true
		}
		n.index, n.weight = len(b.nodes), member.StaticWeight()
		b.nodes, listed[member.Address] = append(b.nodes, n), n
	}
	b.byAddress = lists.NewIndex(b.nodes)
	b.shareTurns()
	b.policy.reset(b.clock.Now())
	if b.outdated != nil && (added || len(known) != len(b.nodes)) {
		close(b.outdated)
		b.outdated = nil
	}
}

// Pick chooses the node for a call, and never waits. It fails with [ErrNoNodes] or
// [ErrOverloaded]. After the second, [Balancer.Wait] may still get the call a node.
func (b *Balancer) Pick() (Call, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.nodes) == 0 {
		return Call{}, ErrNoNodes
	}
	now := b.clock.Now()
	b.offered++
	if !b.limiter.admits(now) {
		b.overLimit++
		return Call{}, ErrOverloaded
	}
	return b.begin(now)
}

func (b *Balancer) begin(now time.Duration) (Call, error) {
	if len(b.nodes) == 0 {
		return Call{}, ErrNoNodes
	}
	n := b.policy.choose(now, triedNodes{})
	if n == nil {
		return Call{}, ErrOverloaded
	}
	b.retries.earn()
	var c Call
	c.start(b, n, now)
	return c, nil
}

// roundRobin gives every node its turn, whatever becomes of the calls.
type roundRobin struct{ *Balancer }

func (roundRobin) reset(time.Duration)            {}
func (roundRobin) ended(time.Duration, endedCall) {}

func (r roundRobin) choose(_ time.Duration, tried triedNodes) *node {
	if tried.any() {
		return r.anyUntried(tried)
	}
	return r.nextInTurn()
}
