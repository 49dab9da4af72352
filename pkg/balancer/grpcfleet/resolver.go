package grpcfleet

import (
	"context"
	"sync"

	"google.golang.org/grpc/attributes"
	"google.golang.org/grpc/resolver"
)

// membership is what the resolver tells the policy. It is an attribute and not a
// list of endpoints, so that another policy finds nothing to connect to.
type membership struct {
	*service
	addresses []string
	// outdated is closed once the service has other nodes. A newer membership then follows.
	outdated <-chan struct{}
}

type membershipKey struct{}

type resolverBuilder struct{ service *service }

func (resolverBuilder) Scheme() string { return name }

func (b resolverBuilder) Build(_ resolver.Target, client resolver.ClientConn, _ resolver.BuildOptions) (resolver.Resolver, error) {
	update := func() <-chan struct{} {
		m := &membership{service: b.service}
		m.addresses, m.outdated = b.service.engine.Nodes()
		// Only another policy refuses it, which NewClient reports.
		_ = client.UpdateState(resolver.State{Attributes: attributes.New(membershipKey{}, m)})
		return m.outdated
	}
	outdated := update()

	ctx, stop := context.WithCancel(context.Background())
	r := &nodeResolver{stop: stop}
	r.running.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-outdated:
				outdated = update()
			}
		}
	})
	return r, nil
}

// nodeResolver passes on each change of a service's nodes.
type nodeResolver struct {
	stop    context.CancelFunc
	running sync.WaitGroup
}

// ResolveNow does nothing, as Ballast sends changes unasked.
func (*nodeResolver) ResolveNow(resolver.ResolveNowOptions) {}

func (r *nodeResolver) Close() {
	r.stop()
	r.running.Wait()
}
