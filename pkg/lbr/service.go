package lbr

import "slices"

// DefaultUpstreamGroup is the group of an upstream that names none.
const DefaultUpstreamGroup = "default"

// Service defines where a service is routed and how.
type Service struct {
	ID     string   `json:"serviceId"`
	Owners []string `json:"owners"`

	// BasePath and AdditionalPaths are the path prefixes that reach the service.
	BasePath        string   `json:"serviceBasePath"`
	AdditionalPaths []string `json:"additionalPaths"`
	// Groups names the groups of load balancers that serve it.
	Groups []string `json:"loadBalancerGroups"`
	// Domains limits it to these hosts, where *.example.com stands for all that end so. With none it answers on every host.
	Domains []string `json:"domains"`

	// Options is free-form input to the proxy's templates. Its key "ballast" holds [BallastOptions].
	Options Options `json:"options,omitempty"`
	// TemplateName picks a named template. Blank means the default one.
	TemplateName string `json:"templateName,omitempty"`

	// EdgeCacheDomains and EdgeCacheDNS are kept and echoed. They have no effect.
	EdgeCacheDomains []string `json:"edgeCacheDomains"`
	EdgeCacheDNS     string   `json:"edgeCacheDNS,omitempty"`
	// PreResolveUpstreamDNS has each added upstream's name looked up once, when its request is taken.
	PreResolveUpstreamDNS bool `json:"preResolveUpstreamDNS"`
}

// Upstream is one node of a service. Address and Group together identify it.
type Upstream struct {
	// Address is host:port. Without a port it means port 80.
	Address string `json:"upstream"`
	// RequestID is the request that added the upstream, unless the caller set another.
	RequestID string `json:"requestId,omitempty"`
	RackID    string `json:"rackId,omitempty"`
	Group     string `json:"group,omitempty"`
	// ResolvedAddress is the ip:port of Address, if the caller or PreResolveUpstreamDNS has had it looked up.
	ResolvedAddress string `json:"resolvedUpstream,omitempty"`

	// Weight is the upstream's share of calls. At 0 it stays listed and gets none.
	Weight Weight `json:"weight,omitzero"`
	// Drained is set while the upstream's host is out of service. It keeps its weight, and gets no calls.
	Drained bool `json:"drained,omitempty"`
}

// InService reports whether the upstream may get calls.
func (u Upstream) InService() bool { return !u.Drained && u.Weight.Int() > 0 }

// InService returns those of the upstreams that may get calls. The result may share memory with the argument.
func InService(upstreams []Upstream) []Upstream {
	out := func(u Upstream) bool { return !u.InService() }
	if !slices.ContainsFunc(upstreams, out) {
		return upstreams
	}
	return slices.DeleteFunc(slices.Clone(upstreams), out)
}

// ServiceState is a service as its last successful request left it.
type ServiceState struct {
	Service   Service    `json:"service"`
	Upstreams []Upstream `json:"upstreams"`
}
