package grpcfleet

import (
	"context"
	"errors"

	"google.golang.org/grpc/balancer"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/lb/picker"
)

// nodePicker gives each attempt a connection that is ready.
type nodePicker struct {
	*membership
	nodes map[string]*node
	// noneReady either has a call wait for the next picker, or says why no node can be reached.
	noneReady error
}

// Pick never waits. gRPC asks again for the same attempt if it had to wait, or could not use the connection.
func (p *nodePicker) Pick(info balancer.PickInfo) (balancer.PickResult, error) {
	a := attemptIn(info.Ctx)
	if errors.Is(a.refusal, picker.ErrNoNodes) {
		a.call, a.refusal = p.engine.Pick()
	}
	if a.refusal != nil {
		return balancer.PickResult{}, p.explain(info.Ctx, a.refusal)
	}
	if usable := a.call.Open() && p.isReady(a.call.Node()); !usable && !p.move(a) {
		return balancer.PickResult{}, p.explain(info.Ctx, p.noneReady)
	}
	if a.stream {
		a.call.Withdraw()
	}
	return balancer.PickResult{SubConn: p.nodes[a.call.Node()].conn, Done: a.done}, nil
}

func (p *nodePicker) isReady(address string) bool {
	n := p.nodes[address]
	return n != nil && n.state.Load() == ready
}

// move finds a ready node for an attempt whose own was not, and reports whether there is one.
func (p *nodePicker) move(a *attempt) bool {
	a.call.Withdraw()
	// It is better to wait a moment for a node that is connecting than to call one that is sick.
	mayWait := p.isOutdated()
	if n := p.nodes[a.call.Node()]; n != nil {
		switch n.state.Load() {
		case unreachable:
			if !a.foundUnreachable {
				a.foundUnreachable = true
				p.engine.Record(n.address, health.Failure, 0)
			}
		case unconnected:
			n.conn.Connect()
			mayWait = true
		case connecting:
			mayWait = true
		}
	}
	return p.engine.Move(&a.call, p.isReady, !mayWait)
}

func (p *nodePicker) isOutdated() bool {
	select {
	case <-p.outdated:
		return true
	default:
		return false
	}
}

// explain returns the error for an attempt that got no node. A status ends the
// call with no retry. Any other error fails it too, unless it is wait-for-ready.
func (p *nodePicker) explain(ctx context.Context, err error) error {
	switch overloaded := errors.Is(err, picker.ErrOverloaded); {
	case overloaded && ctx.Err() == nil:
		return status.Error(codes.Unavailable, err.Error())
	case overloaded:
	case p.isOutdated():
		return balancer.ErrNoSubConnAvailable
	case len(p.nodes) == 0:
		err = p.whyNoNodes()
	}
	if ctx.Err() != nil && !errors.Is(err, balancer.ErrNoSubConnAvailable) {
		return status.Error(status.FromContextError(ctx.Err()).Code(), err.Error())
	}
	return err
}
