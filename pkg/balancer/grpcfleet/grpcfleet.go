// Package grpcfleet lets a grpc-go client call a service that Ballast knows.
//
// The client gets the service's nodes and weights from Ballast, reports how its
// calls end, and picks nodes as package balancer does for HTTP. So it avoids a
// sick node before it has called it. Without NATS or health-stats it keeps its
// last nodes, and judges them by its own calls.
package grpcfleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/connectivity"

	"github.com/ballast-lb/ballast/internal/lb/picker"
	"github.com/ballast-lb/ballast/pkg/balancer"
	"github.com/ballast-lb/ballast/pkg/balancer/fleet"
)

const (
	// name is both the scheme of targets and the load balancing policy.
	name = "ballast"
	// policyConfig is the field of a service config that selects the policy.
	policyConfig = `"loadBalancingConfig": [{"` + name + `": {}}]`
	// membershipWait is how long after its creation a client lets calls wait for the first nodes.
	membershipWait = 3 * time.Second
)

// reconnect has a node back within seconds of its restart. gRPC's default waits up to two minutes.
var reconnect = grpc.ConnectParams{
	Backoff:           backoff.Config{BaseDelay: 250 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: 3 * time.Second},
	MinConnectTimeout: 20 * time.Second,
}

// NewClient is [grpc.NewClient] for a target such as "ballast:///orders". It begins
// to connect and does not wait. The client follows Ballast until it is closed.
//
// The target's path is the service's id, escaped as by [net/url.PathEscape]. In
// "ballast://hub/orders?policy=round-robin", hub is the JetStream domain, as for
// [fleet.JoinDomain], and the policy is a [balancer.Policy].
//
// The options must give transport credentials. Nodes see the id as the authority,
// and their certificates must name it, unless [grpc.WithAuthority] gives another name.
// A [grpc.WithDefaultServiceConfig] among them must include this field:
//
//	"loadBalancingConfig": [{"ballast": {}}]
//
// Any number of clients may share conn. Give it nats.MaxReconnects(-1), or it
// gives up in a long outage.
func NewClient(conn *nats.Conn, target string, options ...grpc.DialOption) (*grpc.ClientConn, error) {
	s, err := join(conn, target)
	if err != nil {
		return nil, fmt.Errorf("grpcfleet: target %q: %w", target, err)
	}
	client, err := grpc.NewClient(target, slices.Concat([]grpc.DialOption{
		grpc.WithResolvers(resolverBuilder{s}),
		grpc.WithStatsHandler(statsHandler{s}),
		grpc.WithDefaultServiceConfig("{" + policyConfig + "}"),
		grpc.WithConnectParams(reconnect),
		grpc.WithNoProxy(),
	}, options)...)
	if err != nil {
		s.leave()
		return nil, fmt.Errorf("grpcfleet: %w", err)
	}
	// This builds the policy. gRPC takes one service config whole, so the caller's cannot be merged with the one above.
	client.Connect()
	if !s.balanced.Load() {
		_ = client.Close()
		s.leave()
		return nil, errors.New("grpcfleet: the service config must include " + policyConfig)
	}
	go s.leaveOnClose(client)
	return client, nil
}

// service is one client's view of a service. It outlasts the resolver and the policy, which
// gRPC discards in idle mode, so a client that wakes while NATS is away still has its nodes.
type service struct {
	id     string
	engine *picker.Balancer
	member *fleet.Member
	joined time.Time
	// balanced is set once gRPC has given the service to this package's policy.
	balanced atomic.Bool
}

func join(conn *nats.Conn, rawTarget string) (*service, error) {
	t, err := parseTarget(rawTarget)
	if err != nil {
		return nil, err
	}
	b := balancer.New(nil, balancer.Config{Policy: t.policy})
	member, err := fleet.JoinDomain(conn, t.domain, t.serviceID, b)
	if err != nil {
		return nil, err
	}
	return &service{id: t.serviceID, engine: picker.Open(b), member: member, joined: time.Now()}, nil
}

func (s *service) leaveOnClose(client *grpc.ClientConn) {
	for state := client.GetState(); state != connectivity.Shutdown; state = client.GetState() {
		client.WaitForStateChange(context.Background(), state)
	}
	s.leave()
}

func (s *service) leave() {
	s.member.Leave()
	s.engine.SetNodes(nil) // This ends the calls that are held.
}

// admit picks a node for a call. It waits for a new client's first nodes, and while overload holds calls back.
func (s *service) admit(ctx context.Context) (picker.Call, error) {
	call, err := s.engine.Pick()
	if errors.Is(err, picker.ErrNoNodes) && s.awaitNodes(ctx, s.joined.Add(membershipWait)) == nil {
		call, err = s.engine.Pick()
	}
	if errors.Is(err, picker.ErrOverloaded) {
		return s.engine.Wait(ctx)
	}
	return call, err
}

// awaitNodes returns nil if Ballast has named a node by the deadline, and otherwise what is in the way.
func (s *service) awaitNodes(ctx context.Context, deadline time.Time) error {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	return s.member.Wait(ctx)
}

// whyNoNodes explains, without waiting, why the service has no node.
func (s *service) whyNoNodes() error {
	if err := s.awaitNodes(context.Background(), s.joined); err != nil {
		return err
	}
	return fmt.Errorf("grpcfleet: %q was deleted or has no upstream in service", s.id)
}
