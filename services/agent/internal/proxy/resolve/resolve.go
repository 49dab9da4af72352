// Package resolve turns upstreams' host names into IP addresses, for proxies that read files.
package resolve

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

const parallelLookups = 64

// Answers holds the name server's answers for one change, by host.
type Answers map[string]answer

type answer struct {
	ips []netip.Addr
	err error
}

// LookUp looks up the host names of the services' upstreams, and these others,
// side by side, so that slow answers do not add up.
func LookUp(ctx context.Context, resolver template.Resolver, services []driver.Service, others ...string) Answers {
	hosts := slices.Clone(others)
	for _, service := range services {
		// An address that cannot be read is reported when its service is rendered.
		nodes, _ := service.Nodes()
		for _, node := range nodes {
			host, _ := Split(node.Target)
			hosts = append(hosts, host)
		}
	}
	var (
		answers = Answers{}
		asked   = map[string]bool{}
		mu      sync.Mutex
		group   errgroup.Group
	)
	group.SetLimit(parallelLookups)
	for _, host := range hosts {
		if _, err := netip.ParseAddr(host); err == nil || asked[host] {
			continue
		}
		asked[host] = true
		group.Go(func() error {
			ips, err := template.Lookup(ctx, resolver, host)
			mu.Lock()
			defer mu.Unlock()
			answers[host] = answer{ips, err}
			return nil
		})
	}
	_ = group.Wait()
	return answers
}

// Pins holds the addresses that stand for one service's host names. A proxy is given
// only addresses, or one name that stops resolving would fail every later reload.
type Pins map[string][]netip.Addr

// Remember notes a host's addresses, and reports whether it has any. A name that has
// stopped resolving keeps its earlier ones, or its service could never change again.
func (p Pins) Remember(host string, answers Answers, earlier Pins) bool {
	if found := answers[host].ips; len(found) > 0 {
		p[host] = found
	} else if earlier[host] != nil {
		p[host] = earlier[host]
	}
	return p[host] != nil
}

// Pin returns the endpoints of a canonical address, and remembers them.
func (p Pins) Pin(address string, answers Answers, earlier Pins) ([]netip.AddrPort, error) {
	if endpoint, err := netip.ParseAddrPort(address); err == nil {
		return []netip.AddrPort{endpoint}, nil
	}
	host, port := Split(address)
	if !p.Remember(host, answers, earlier) {
		return nil, fmt.Errorf("the host of %s does not resolve: %w", address, answers[host].err)
	}
	endpoints := make([]netip.AddrPort, len(p[host]))
	for i, ip := range p[host] {
		endpoints[i] = netip.AddrPortFrom(ip, port)
	}
	return endpoints, nil
}

// PinNodes is [Pins.Pin] for each of a service's nodes.
func (p Pins) PinNodes(nodes []driver.Node, answers Answers, earlier Pins) (all Endpoints, err error) {
	all = make(Endpoints, len(nodes))
	for _, node := range nodes {
		if all[node.Address], err = p.Pin(node.Target, answers, earlier); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// Endpoints holds where a proxy connects to, by each node's canonical address.
type Endpoints map[string][]netip.AddrPort

// Upstreams returns the upstreams with their endpoints in place of their addresses.
func (e Endpoints) Upstreams(upstreams []lbr.Upstream) []lbr.Upstream {
	var pinned []lbr.Upstream
	for _, upstream := range upstreams {
		address, _ := hostport.Canonical(upstream.Address)
		for _, endpoint := range e[address] {
			upstream.Address = endpoint.String()
			pinned = append(pinned, upstream)
		}
	}
	return pinned
}

// Split returns the parts of a canonical address.
func Split(canonical string) (host string, port uint16) {
	host, digits, _ := net.SplitHostPort(canonical)
	n, _ := strconv.ParseUint(digits, 10, 16)
	return host, uint16(n)
}
