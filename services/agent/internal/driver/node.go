package driver

import (
	"fmt"
	"net/netip"

	"github.com/ballast-lb/ballast/internal/request/hostport"
)

// Node is one distinct upstream address of a service, however many upstream groups list it.
// A field of an upstream that drivers act on belongs here, and is read in [Service.Nodes].
type Node struct {
	// Address identifies the node. It is in the form that [hostport.Canonical] gives.
	Address string
	// Name is the address as the service first spells it. Outcomes and weights use this spelling.
	Name string
	// Target is the host:port to connect to.
	Target string
	// Weight is the node's share of calls while it is sound, from 1 to [lbr.MaxWeight]. If several upstream groups list
	// the node, it is the highest of theirs.
	Weight int
	// Endpoints holds the IP addresses of Target, once package resolve has looked them up.
	Endpoints []netip.AddrPort
}

// Nodes returns the service's nodes, in the order of its upstreams.
func (s Service) Nodes() ([]Node, error) {
	nodes := make([]Node, 0, len(s.Upstreams))
	position := make(map[string]int, len(s.Upstreams))
	for _, upstream := range s.Upstreams {
		address, err := canonical(upstream.Address)
		if err != nil {
			return nil, err
		}
		i, seen := position[address]
		if !seen {
			i, position[address] = len(nodes), len(nodes)
			nodes = append(nodes, Node{Address: address, Name: upstream.Address, Target: address})
		}
		nodes[i].Weight = max(nodes[i].Weight, upstream.Weight.Int())
		if upstream.ResolvedAddress != "" {
			if nodes[i].Target, err = canonical(upstream.ResolvedAddress); err != nil {
				return nil, err
			}
		}
	}
	return nodes, nil
}

// canonical is [hostport.Canonical], with an error that names the upstream.
func canonical(address string) (string, error) {
	spelled, err := hostport.Canonical(address)
	if err != nil {
		return "", fmt.Errorf("upstream %q: %w", address, err)
	}
	if spelled == address {
		// Drivers keep both, and so they share their memory.
		return address, nil
	}
	return spelled, nil
}
