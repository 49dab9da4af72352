package nginx

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/nginx/lua"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// shareScale lets a weight be divided among the usual numbers of endpoints with no remainder.
const shareScale = 12

// shares returns each endpoint's static share, in lowest terms. With default weights, all endpoints have the same.
// Otherwise a node's endpoints divide its weight, so that the split between nodes is as asked.
func (s *renderedService) shares() lua.Weights {
	weighted := slices.ContainsFunc(s.Nodes, func(n driver.Node) bool { return n.Weight != lbr.DefaultWeight })
	shares := lua.Weights{}
	for _, node := range s.Nodes {
		for _, endpoint := range node.Endpoints {
			if weighted {
				shares[endpoint] += max(node.Weight*shareScale/len(node.Endpoints), 1)
			} else {
				shares[endpoint] = 1
			}
		}
	}
	divisor := 0
	for _, share := range shares {
		for share != 0 {
			divisor, share = share, divisor%share
		}
	}
	for endpoint := range shares {
		shares[endpoint] /= divisor
	}
	return shares
}

// healthByEndpoint returns the factors below full. An endpoint that several nodes share gets their lowest.
func (s *renderedService) healthByEndpoint(factors weights.Weights) lua.Weights {
	byEndpoint := lua.Weights{}
	for _, node := range s.Nodes {
		for _, endpoint := range node.Endpoints {
			if factor := factors.Of(node.Address); factor < weights.Full && (byEndpoint[endpoint] == 0 || factor < byEndpoint[endpoint]) {
				byEndpoint[endpoint] = factor
			}
		}
	}
	return byEndpoint
}

// healthByAddress returns the health factors for the upstreams of [filedriver.Service.ResolvedSpec].
func (s *renderedService) healthByAddress() weights.Weights {
	byAddress := weights.Weights{}
	for endpoint, factor := range s.healthByEndpoint(s.Weights) {
		byAddress[endpoint.String()] = factor
	}
	return byAddress
}

// shunnable returns those of the endpoints that the service has, or none if it has no other to send calls to.
func (s *renderedService) shunnable(endpoints endpointSet) endpointSet {
	if len(endpoints) == 0 {
		return nil
	}
	all := s.Endpoints()
	kept := slices.DeleteFunc(slices.Clone(all), func(e netip.AddrPort) bool { return !endpoints[e] })
	if len(kept) == len(all) {
		return nil
	}
	return endpointSet{}.add(kept...)
}

// servers returns the words of each server line of the upstream block.
//
// nginx holds a dropped or slow call against its node, so one bad URL would eject them all. So it counts only the failures
// of an unreachable endpoint, which keeps the few calls that show its return.
func (s *renderedService) servers() []string {
	shares, health := s.shares(), s.healthByEndpoint(s.Weights)
	if !s.keepEven {
		for endpoint := range s.unreachable {
			health[endpoint] = 1
		}
	}
	var servers []string
	for _, endpoint := range slices.SortedFunc(maps.Keys(shares), netip.AddrPort.Compare) {
		server, weight := endpoint.String(), shares[endpoint]
		if factor, sick := health[endpoint]; sick {
			weight *= factor
		} else if len(health) > 0 {
			weight *= weights.Full
		}
		if weight != 1 {
			server += fmt.Sprintf(" weight=%d", weight)
		}
		if s.unreachable[endpoint] {
			server += " max_fails=1 fail_timeout=5s"
		} else {
			server += " max_fails=0"
		}
		servers = append(servers, server)
	}
	return servers
}
