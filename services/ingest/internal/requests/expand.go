package requests

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/platform/lists"
	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// resolveTimeout covers all of a request's DNS lookups, and is part of the time for an answer.
const resolveTimeout, parallelLookups = 500 * time.Millisecond, 16

// expand replaces a request's aliases with their groups, and adds its upstreams' IP addresses.
// Both can change, so it also keeps the request as received, to compare repeats with.
func expand(ctx context.Context, s *store.Store, stored *record.Request) error {
	// A restore was expanded before it was backed up.
	if stored.Body == nil || stored.Routes != nil {
		return nil
	}
	body := *stored.Body
	aliased, err := expandAliases(ctx, s, &body.Service)
	if err != nil {
		return err
	}
	if len(body.Service.Groups) == 0 && aliased && body.Action == lbr.Update && !body.OnlyRemoves() {
		// The worker refuses the names as unknown groups.
		return nil
	}
	if body.Service.PreResolveUpstreamDNS {
		ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
		defer cancel()
		body.AddUpstreams, body.ReplaceUpstreams = resolveAll(ctx, body.AddUpstreams), resolveAll(ctx, body.ReplaceUpstreams)
	}
	if aliased || body.Service.PreResolveUpstreamDNS {
		stored.Received, stored.Body = stored.Body, &body
	}
	return nil
}

// expandAliases goes one level deep. An alias hides a group of the same name.
func expandAliases(ctx context.Context, s *store.Store, service *lbr.Service) (found bool, err error) {
	var groups []string
	for _, name := range service.Groups {
		switch alias, err := s.Config.Alias(ctx, name); {
		case errors.Is(err, jskv.ErrNotFound):
			groups = append(groups, name)
		case err != nil:
			return false, err
		default:
			found, groups = true, append(groups, alias.Groups...)
			service.Domains = lists.Union(service.Domains, alias.Domains)
			service.EdgeCacheDomains = lists.Union(service.EdgeCacheDomains, alias.EdgeCacheDomains)
		}
	}
	service.Groups = lists.Union(groups)
	return found, nil
}

// resolveAll fills in the address of each name that resolves. The rest are left to the agents.
func resolveAll(ctx context.Context, upstreams []lbr.Upstream) []lbr.Upstream {
	upstreams = slices.Clone(upstreams)
	var lookups errgroup.Group
	lookups.SetLimit(parallelLookups)
	for i := range upstreams {
		if upstream := &upstreams[i]; upstream.ResolvedAddress == "" {
			lookups.Go(func() error {
				upstream.ResolvedAddress = resolve(ctx, upstream.Address)
				return nil
			})
		}
	}
	_ = lookups.Wait()
	return upstreams
}

// resolve prefers IPv4, as Baragon does. It returns "" for a name that does not resolve.
func resolve(ctx context.Context, address string) string {
	canonical, _ := hostport.Canonical(address)
	host, port, _ := net.SplitHostPort(canonical)
	ips, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if len(ips) == 0 {
		return ""
	}
	best := max(slices.IndexFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is4() }), 0)
	return net.JoinHostPort(ips[best].Unmap().String(), port)
}
