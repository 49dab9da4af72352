package nginx

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/portable"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

const parallelLookups = 64

// pins holds the addresses of host names. The files hold only addresses, because
// nginx looks up every name at each reload, and one that fails stops all changes.
type pins map[string][]netip.Addr

// lookups holds the name server's answers for one change.
type lookups map[string]lookup

type lookup struct {
	ips []netip.Addr
	err error
}

// lookUpAll looks up the services' host names side by side, so that slow answers do not add up.
func lookUpAll(ctx context.Context, resolver template.Resolver, services []driver.Service) lookups {
	hosts := map[string]bool{}
	for _, service := range services {
		// An address that cannot be read is reported when its service is rendered.
		nodes, _ := portable.Nodes(service.Upstreams)
		if address, _, _ := splitOverride(optionText(service.Definition.Options, overrideOption)); address != "" {
			nodes = append(nodes, portable.Node{Target: address})
		}
		for _, node := range nodes {
			if _, err := netip.ParseAddrPort(node.Target); err != nil {
				host, _ := splitAddress(node.Target)
				hosts[host] = true
			}
		}
	}
	var (
		answers = lookups{}
		mu      sync.Mutex
		group   errgroup.Group
	)
	group.SetLimit(parallelLookups)
	for host := range hosts {
		group.Go(func() error {
			ips, err := template.Lookup(ctx, resolver, host)
			mu.Lock()
			defer mu.Unlock()
			answers[host] = lookup{ips, err}
			return nil
		})
	}
	_ = group.Wait()
	return answers
}

// pin returns the endpoints of a canonical address. A name that has stopped
// resolving keeps its earlier ones, or its service could never change again.
func (p pins) pin(address string, answers lookups, earlier pins) ([]netip.AddrPort, error) {
	if endpoint, err := netip.ParseAddrPort(address); err == nil {
		return []netip.AddrPort{endpoint}, nil
	}
	host, port := splitAddress(address)
	switch answer := answers[host]; {
	case answer.err == nil:
		p[host] = answer.ips
	case earlier[host] != nil:
		p[host] = earlier[host]
	default:
		return nil, fmt.Errorf("the host of %s does not resolve: %w", address, answer.err)
	}
	endpoints := make([]netip.AddrPort, len(p[host]))
	for i, ip := range p[host] {
		endpoints[i] = netip.AddrPortFrom(ip, port)
	}
	return endpoints, nil
}

func splitAddress(canonical string) (host string, port uint16) {
	host, digits, _ := net.SplitHostPort(canonical)
	n, _ := strconv.ParseUint(digits, 10, 16)
	return host, uint16(n)
}

var overridePattern = regexp.MustCompile(`^[^\s\p{Cc};"'\\#]*$`)

// splitOverride splits a proxy_pass target into a canonical address and the rest.
// The address is empty if the target is an upstream block, a socket or a variable.
func splitOverride(override string) (address, rest string, err error) {
	if !overridePattern.MatchString(override) {
		return "", "", fmt.Errorf("option %s is %q: want one word, such as host:port/path", overrideOption, override)
	}
	authority, _, _ := strings.Cut(override, "/")
	if override == "" || strings.Contains(authority, "$") || strings.HasPrefix(authority, "unix:") || strings.HasPrefix(authority, plainPrefix) {
		return "", override, nil
	}
	if address, err = portable.Canonical(authority); err != nil {
		return "", "", fmt.Errorf("option %s: %w", overrideOption, err)
	}
	return address, override[len(authority):], nil
}
