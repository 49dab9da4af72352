package portable

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Node is one address of a service, however many upstream groups list it.
type Node struct {
	// Address identifies the node. It is in the form that [Canonical] gives.
	Address string
	// Target is the host:port to connect to.
	Target string
}

// Nodes returns the distinct nodes among upstreams, in order of first mention.
func Nodes(upstreams []lbr.Upstream) ([]Node, error) {
	nodes := make([]Node, 0, len(upstreams))
	position := make(map[string]int, len(upstreams))
	for _, upstream := range upstreams {
		address, err := Canonical(upstream.Address)
		if err != nil {
			return nil, err
		}
		i, seen := position[address]
		if !seen {
			i, position[address] = len(nodes), len(nodes)
			nodes = append(nodes, Node{Address: address, Target: address})
		}
		if upstream.ResolvedAddress != "" {
			if nodes[i].Target, err = Canonical(upstream.ResolvedAddress); err != nil {
				return nil, err
			}
		}
	}
	return nodes, nil
}

// Canonical spells an upstream's address as host:port in lower case. A bare host means port 80.
func Canonical(address string) (string, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(address, "["), "]"), "80"
	}
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil || number == 0 {
		return "", fmt.Errorf("upstream %q: the port is not a number from 1 to 65535", address)
	}
	if ip, err := netip.ParseAddr(host); err == nil && ip.Zone() == "" {
		return netip.AddrPortFrom(ip.Unmap(), uint16(number)).String(), nil
	}
	host = strings.ToLower(host)
	if host == "" || strings.Trim(host, "abcdefghijklmnopqrstuvwxyz0123456789.-_") != "" {
		return "", fmt.Errorf("upstream %q: the host is neither a name nor an IP address", address)
	}
	return host + ":" + strconv.FormatUint(number, 10), nil
}
