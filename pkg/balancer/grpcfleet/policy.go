package grpcfleet

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/balancer"
	"google.golang.org/grpc/balancer/base"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/resolver"
)

const (
	// eagerConnections is how many nodes are connected ahead of need. The others
	// are connected at their first turn, so a large service gets no burst from each new client.
	eagerConnections = 16
	// slowConnect is how long a node may take to connect before it counts as unreachable. It allows for one lost SYN.
	slowConnect = 2 * time.Second
	// shutdownDelay lets a call that was just given a removed node start. On a connection
	// that is already closing, gRPC would have it wait until the last stream has ended.
	shutdownDelay = time.Second
)

func init() { balancer.Register(policyBuilder{}) }

type policyBuilder struct{}

func (policyBuilder) Name() string { return name }

func (policyBuilder) Build(client balancer.ClientConn, _ balancer.BuildOptions) balancer.Balancer {
	return &policy{client: client}
}

// nodeState is how far the connection to a node has come.
type nodeState = int32

const (
	unconnected nodeState = iota
	connecting
	ready
	unreachable // and stays so while it tries again
	nodeStates
)

// node is the connection to one upstream.
type node struct {
	address string
	conn    balancer.SubConn
	state   atomic.Int32 // a nodeState, written under the policy's lock
	slow    *time.Timer  // runs while it is connecting
}

// policy keeps the connections to a service's nodes, and gives gRPC a picker over them.
type policy struct {
	client balancer.ClientConn

	mu         sync.Mutex
	membership *membership
	nodes      map[string]*node // shared with pickers, so replaced and never changed
	counts     [nodeStates]int
	lastErr    error // of the node that was last found unreachable
}

func (p *policy) UpdateClientConnState(state balancer.ClientConnState) error {
	m, ok := state.ResolverState.Attributes.Value(membershipKey{}).(*membership)
	if !ok {
		err := errors.New("grpcfleet: the policy " + name + " works only in a client from grpcfleet.NewClient")
		p.client.UpdateState(balancer.State{ConnectivityState: connectivity.TransientFailure, Picker: base.NewErrPicker(err)})
		return balancer.ErrBadResolverState
	}
	m.balanced.Store(true)

	p.mu.Lock()
	defer p.mu.Unlock()
	nodes := make(map[string]*node, len(m.addresses))
	for _, address := range m.addresses {
		n, err := p.nodeAt(address)
		if err != nil {
			return err // The client is closing.
		}
		nodes[address] = n
	}
	for address, n := range p.nodes {
		if nodes[address] == nil {
			p.counts[n.state.Load()]--
			time.AfterFunc(shutdownDelay, n.conn.Shutdown)
		}
	}
	p.membership, p.nodes = m, nodes
	p.publish()
	return nil
}

// nodeAt returns the node that is known at an address, or else a new one.
func (p *policy) nodeAt(address string) (*node, error) {
	if n := p.nodes[address]; n != nil {
		return n, nil
	}
	n := &node{address: address}
	var err error
	//nolint:staticcheck // Only giving it several addresses is deprecated.
	n.conn, err = p.client.NewSubConn([]resolver.Address{{Addr: address}}, balancer.NewSubConnOptions{
		HealthCheckEnabled: true, // if the service config asks for it
		StateListener:      func(state balancer.SubConnState) { p.connectionChanged(n, state) },
	})
	p.counts[unconnected]++
	return n, err
}

func (p *policy) connectionChanged(n *node, to balancer.SubConnState) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.nodes[n.address] != n {
		return
	}
	switch state := to.ConnectivityState; {
	case state == connectivity.Ready:
		p.set(n, ready)
	case state == connectivity.TransientFailure:
		p.fail(n, to.ConnectionError)
	case n.state.Load() == unreachable:
		n.conn.Connect() // This does nothing until gRPC's backoff is over.
		return
	case state == connectivity.Connecting:
		p.set(n, connecting)
	default:
		p.set(n, unconnected)
	}
	p.publish()
}

func (p *policy) fail(n *node, err error) {
	p.lastErr = fmt.Errorf("%s: %w", n.address, err)
	p.set(n, unreachable)
}

func (p *policy) set(n *node, state nodeState) {
	was := n.state.Swap(state)
	p.counts[was]--
	p.counts[state]++
	switch {
	case was == state:
	case state == connecting:
		n.slow = time.AfterFunc(slowConnect, func() { p.failIfConnecting(n) })
	case was == connecting:
		n.slow.Stop()
	}
}

func (p *policy) failIfConnecting(n *node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.nodes[n.address] == n && n.state.Load() == connecting {
		p.fail(n, fmt.Errorf("no connection after %v", slowConnect))
		p.publish()
	}
}

// publish gives gRPC a new picker, which also has it pick again for the calls that wait.
func (p *policy) publish() {
	p.connectAhead()
	next := &nodePicker{membership: p.membership, nodes: p.nodes, noneReady: balancer.ErrNoSubConnAvailable}
	state := connectivity.Connecting
	switch {
	case p.counts[ready] > 0:
		state = connectivity.Ready
	case len(p.nodes) == 0:
		state = connectivity.TransientFailure
	case p.counts[unreachable] == len(p.nodes):
		state = connectivity.TransientFailure
		next.noneReady = fmt.Errorf("grpcfleet: no node of %q can be reached; the last to fail was %w", p.membership.id, p.lastErr)
	}
	p.client.UpdateState(balancer.State{ConnectivityState: state, Picker: next})
}

func (p *policy) connectAhead() {
	// A map's order varies, so clients do not all begin with the same nodes.
	for _, n := range p.nodes {
		if p.counts[unconnected] == 0 || p.counts[connecting]+p.counts[ready] >= eagerConnections {
			return
		}
		if n.state.Load() == unconnected {
			p.set(n, connecting)
			n.conn.Connect()
		}
	}
}

// Close leaves the connections to gRPC, which shuts down those of a closed policy.
func (p *policy) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.nodes = nil
}

// The policy is never idle, its resolver reports no errors, and each connection has a listener of its own.

func (*policy) ExitIdle()                                                  {}
func (*policy) ResolverError(error)                                        {}
func (*policy) UpdateSubConnState(balancer.SubConn, balancer.SubConnState) {}
