// Package balancer spreads calls over a service's nodes, and steers them away
// from nodes that fail, hang or slow down.
//
// It learns from the calls themselves, and needs no health checks and no
// server. For HTTP, put a [Transport] in a client. For any other protocol, call
// [Balancer.Pick] before each call and [Call.Done] after it.
package balancer

import (
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

var (
	// ErrNoNodes means that the balancer has no node to pick. Nothing was sent.
	ErrNoNodes = picker.ErrNoNodes
	// ErrOverloaded means that every node is at its limit, or that the fleet as
	// a whole is. Nothing was sent, and trying again at once only adds to the load.
	ErrOverloaded = picker.ErrOverloaded
)

// Config sets up a [Balancer]. The zero value is ready to use.
type Config struct {
	// Policy is [Adaptive] by default.
	Policy Policy
	// Timeout is how long callers wait for an answer, 5 s by default. The
	// balancer does not enforce it. It refuses calls rather than let them queue
	// at a node for more than a quarter of this time.
	Timeout time.Duration
}

// Balancer picks among the nodes of one service. Make one with [New].
//
// It is safe for concurrent use, starts no goroutine and needs no closing.
type Balancer struct{ handle }

type handle = picker.Handle

// New returns a balancer over the given nodes. For a [Transport] each is a
// host:port. Otherwise any string will do.
func New(nodes []string, cfg Config) *Balancer {
	engine := picker.New(nodes, picker.Config{Policy: health.Policy(cfg.Policy), Timeout: cfg.Timeout})
	return &Balancer{picker.NewHandle(engine)}
}

func (b *Balancer) engine() *picker.Balancer { return picker.Open(b.handle) }

// SetNodes replaces the nodes. Those that stay keep what was learned of them,
// and one that is repeated counts once. A removed node is not picked again, and
// its open calls end as usual.
func (b *Balancer) SetNodes(nodes []string) { b.engine().SetNodes(nodes) }

// Pick chooses the node for one call, which must be ended with [Call.Done].
// It never waits for a node: it fails with [ErrNoNodes] or [ErrOverloaded].
func (b *Balancer) Pick() (Call, error) {
	call, err := b.engine().Pick()
	return Call{call}, err
}

// Call is one call to a node. It must not be copied once in use, nor used by
// two goroutines at once.
type Call struct{ call picker.Call }

// Node returns the node to call.
func (c *Call) Node() string { return c.call.Node() }

// Done reports how the call ended. The time since it was picked counts as its
// latency. Only the first report counts, so a deferred Done(Ignored) is a safe
// way to cover early returns.
func (c *Call) Done(outcome Outcome) { c.call.Done(health.Outcome(outcome)) }

// Retry is for a node that could not be reached, so that nothing was sent. It
// counts a failure against the node and moves the call to another.
//
// It returns false, and the call is over, if no untried node has room, if the
// call has tried three nodes, or if the balancer's retry budget is spent. The
// budget holds 100 retries and regains one for every five picks.
func (c *Call) Retry() bool { return c.call.Retry() }
