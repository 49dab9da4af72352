package options

import (
	"fmt"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Node is one address of a service, however many upstream groups list it.
type Node struct {
	// Address identifies the node. It is in the form that [hostport.Canonical] gives.
	Address string
	// Target is the host:port to connect to.
	Target string
}

// Nodes returns the distinct nodes among upstreams, in order of first mention.
func Nodes(upstreams []lbr.Upstream) ([]Node, error) {
	nodes := make([]Node, 0, len(upstreams))
	position := make(map[string]int, len(upstreams))
	for _, upstream := range upstreams {
		address, err := canonical(upstream.Address)
		if err != nil {
			return nil, err
		}
		i, seen := position[address]
		if !seen {
			i, position[address] = len(nodes), len(nodes)
			nodes = append(nodes, Node{Address: address, Target: address})
		}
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
	return spelled, nil
}
