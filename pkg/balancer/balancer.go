// Package balancer spreads calls over a service's nodes, and steers them away
// from nodes that fail, hang or slow down.
//
// It learns from the calls themselves, and needs no health checks and no
// server. For HTTP, put a [Transport] in a client. For any other protocol, call
// [Balancer.PickContext] before each call and [Call.Done] after it.
package balancer

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
	"github.com/ballast-lb/ballast/internal/platform/clock"
)

var (
	// ErrNoNodes means that the balancer has no node to pick. Nothing was sent.
	ErrNoNodes = picker.ErrNoNodes
	// ErrOverloaded means that the nodes have more calls than they can serve.
	// Nothing was sent, and trying again at once only adds to the load.
	ErrOverloaded = picker.ErrOverloaded
)

// Config sets up a [Balancer]. The zero value is ready to use.
type Config struct {
	// Policy is [Adaptive] by default.
	Policy Policy
	// Timeout is how long callers wait for an answer, 5 s by default. It is
	// only passed on in reports: the balancer neither enforces it nor decides by it.
	Timeout time.Duration
}

// Balancer picks among the nodes of one service. Make one with [New].
//
// It is safe for concurrent use and needs no closing.
type Balancer struct{ handle }

type handle = picker.Handle

// New returns a balancer over the given nodes. For a [Transport] each is a
// host:port. Otherwise any string will do.
func New(nodes []string, cfg Config) *Balancer {
	engine := picker.New(health.NodesAt(nodes...), picker.Config{Policy: health.Policy(cfg.Policy), Timeout: cfg.Timeout, Clock: clock.Real{}})
	return &Balancer{picker.NewHandle(engine)}
}

func (b *Balancer) engine() *picker.Balancer { return picker.Open(b.handle) }

// SetNodes replaces the nodes, and gives them equal weights. Those that stay keep
// what was learned of them, and one that is repeated counts once. A removed node
// is not picked again, and its open calls end as usual.
func (b *Balancer) SetNodes(nodes []string) { b.engine().SetNodes(health.NodesAt(nodes...)) }

// SetWeightedNodes is [Balancer.SetNodes] with a static weight for each node.
// Sound nodes share the calls in proportion to their weights, and those of a sick
// node too. A node whose weight is not positive is left out, and gets no call.
func (b *Balancer) SetWeightedNodes(weights map[string]int) {
	var nodes []health.Node
	for _, address := range slices.Sorted(maps.Keys(weights)) {
		if weight := weights[address]; weight > 0 {
			nodes = append(nodes, health.Node{Address: address, Weight: weight})
		}
	}
	b.engine().SetNodes(nodes)
}

// Pick chooses the node for one call, which must be ended with [Call.Done].
// It never waits for a node: it fails with [ErrNoNodes] or [ErrOverloaded].
func (b *Balancer) Pick() (Call, error) {
	call, err := b.engine().Pick()
	return Call{call}, err
}

// PickContext is like [Balancer.Pick], but while overload is harming calls it
// holds the call until the nodes have room, rather than refuse it at once.
//
// The newest held call goes first. A call is refused with [ErrOverloaded] once 4,096
// newer ones are held, or after 30 s, or after as long as the harmed calls had waited
// if that is longer. If ctx ends meanwhile, the error matches ctx's error too.
func (b *Balancer) PickContext(ctx context.Context) (Call, error) {
	call, err := b.engine().Pick()
	if errors.Is(err, ErrOverloaded) {
		call, err = b.engine().Wait(ctx)
	}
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
// It returns false, and the call is over, if there is no untried node, if the
// call has tried three nodes, or if the balancer's retry budget is spent. The
// budget is for retries that reach no node either. It holds 100, and regains one for every five picks.
func (c *Call) Retry() bool { return c.call.Retry() }
