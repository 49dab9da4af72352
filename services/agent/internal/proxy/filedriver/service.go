package filedriver

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// Service is what every driver keeps of a rendered service. It does not change once it is rendered.
type Service struct {
	Spec driver.Service
	// Nodes and Hosts are set by [Service.Resolve].
	Nodes   []driver.Node
	Hosts   resolve.Cache
	Weights weights.Weights

	// Timeouts is zero under a user's templates, and Rendering under the shipped ones.
	Timeouts  options.Timeouts
	Rendering baragon.Rendering
	Files     fileset.Files
	Warnings  []driver.Warning
}

// Rendered is a pointer to a [Service], or to a driver's own type that embeds one.
type Rendered interface {
	comparable
	shared() *Service
}

func (s *Service) shared() *Service { return s }

// common returns nil for a nil service.
func common[S Rendered](s S) *Service {
	var none S
	if s == none {
		return nil
	}
	return s.shared()
}

// ID returns the service's id.
func (s *Service) ID() string { return s.Spec.Definition.ID }

// Resolve sets the nodes with their endpoints, and replaces Hosts with the names that they use.
func (s *Service) Resolve(answers resolve.Answers) (err error) {
	if s.Nodes, err = s.Spec.Nodes(); err != nil {
		return err
	}
	earlier := s.Hosts
	s.Hosts = resolve.Cache{}
	for i, node := range s.Nodes {
		if s.Nodes[i].Endpoints, err = s.Hosts.Endpoints(node.Target, answers, earlier); err != nil {
			return err
		}
	}
	return nil
}

// Endpoints returns every address that the proxy may connect to for the service, sorted.
func (s *Service) Endpoints() (all []netip.AddrPort) {
	for _, node := range s.Nodes {
		all = append(all, node.Endpoints...)
	}
	slices.SortFunc(all, netip.AddrPort.Compare)
	return slices.Compact(all)
}

// EndpointsByNode returns each node's endpoints, by its address.
func (s *Service) EndpointsByNode() map[string][]netip.AddrPort {
	byNode := make(map[string][]netip.AddrPort, len(s.Nodes))
	for _, node := range s.Nodes {
		byNode[node.Address] = node.Endpoints
	}
	return byNode
}

// ResolvedSpec returns Spec for a user's templates: with one upstream for each endpoint, and so no host names.
func (s *Service) ResolvedSpec() driver.Service {
	spec, byNode := s.Spec, s.EndpointsByNode()
	spec.Upstreams = nil
	for _, upstream := range s.Spec.Upstreams {
		address, _ := hostport.Canonical(upstream.Address)
		for _, endpoint := range byNode[address] {
			upstream.Address = endpoint.String()
			spec.Upstreams = append(spec.Upstreams, upstream)
		}
	}
	return spec
}

// Services is by service id. In a change, nil stands for a removed service.
type Services[S Rendered] map[string]S

// Put stores a service, or removes it if s is nil.
func (all Services[S]) Put(id string, s S) {
	if common(s) == nil {
		delete(all, id)
	} else {
		all[id] = s
	}
}

// With returns the services as they will be after a change.
func (all Services[S]) With(changed Services[S]) Services[S] {
	after := make(Services[S], len(all)+len(changed))
	maps.Copy(after, all)
	for id, s := range changed {
		after.Put(id, s)
	}
	return after
}
