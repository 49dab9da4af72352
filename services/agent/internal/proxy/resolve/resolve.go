// Package resolve turns upstreams' host names into IP addresses, for proxies that read files.
//
// The files hold only addresses. nginx looks up every name at each reload, so one name that stops resolving would
// fail all later changes. HAProxy accepts a name at run time, and never looks it up.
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

// LookUp looks up the host names of the services' upstreams, and these others, in parallel.
func LookUp(ctx context.Context, resolver template.Resolver, services []driver.Service, others ...string) Answers {
	hosts := slices.Clone(others)
	for _, service := range services {
		// An address that cannot be read is reported when its service is rendered.
		nodes, _ := service.Nodes()
		for _, node := range nodes {
			host, _ := SplitHostPort(node.Target)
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

// Cache holds the IP addresses of one service's host names.
type Cache map[string][]netip.Addr

// Add stores a host's addresses, and reports whether it has any. A name that has stopped resolving keeps its
// earlier addresses; otherwise its service could never change again.
func (c Cache) Add(host string, answers Answers, earlier Cache) bool {
	if found := answers[host].ips; len(found) > 0 {
		c[host] = found
	} else if earlier[host] != nil {
		c[host] = earlier[host]
	}
	return c[host] != nil
}

// Outdated reports whether any of the hosts now resolves to other addresses.
func (c Cache) Outdated(answers Answers) bool {
	for host, ips := range c {
		if found := answers[host].ips; len(found) > 0 && !slices.Equal(found, ips) {
			return true
		}
	}
	return false
}

// Endpoints returns the endpoints of a canonical address, and adds its host to the cache.
func (c Cache) Endpoints(address string, answers Answers, earlier Cache) ([]netip.AddrPort, error) {
	if endpoint, err := netip.ParseAddrPort(address); err == nil {
		return []netip.AddrPort{endpoint}, nil
	}
	host, port := SplitHostPort(address)
	if !c.Add(host, answers, earlier) {
		return nil, fmt.Errorf("the host of %s does not resolve: %w", address, answers[host].err)
	}
	endpoints := make([]netip.AddrPort, len(c[host]))
	for i, ip := range c[host] {
		endpoints[i] = netip.AddrPortFrom(ip, port)
	}
	return endpoints, nil
}

// SplitHostPort returns the parts of a canonical address.
func SplitHostPort(canonical string) (host string, port uint16) {
	host, digits, _ := net.SplitHostPort(canonical)
	n, _ := strconv.ParseUint(digits, 10, 16)
	return host, uint16(n)
}
