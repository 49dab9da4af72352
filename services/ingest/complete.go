package ingest

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// lookUpPatience bounds all of a request's name look-ups, inside the time for an answer.
const lookUpPatience = 500 * time.Millisecond

// complete adds what a request leaves to ingest: the groups behind its aliases,
// and its upstreams' IP addresses. Both can change, so it keeps the request as it came too.
func (s *session) complete(ctx context.Context, stored *record.Request) error {
	// A restore was completed before it was backed up.
	if stored.Body == nil || stored.Routes != nil {
		return nil
	}
	body := *stored.Body
	aliased, err := s.expandAliases(ctx, &body.Service)
	if err != nil {
		return err
	}
	if len(body.Service.Groups) == 0 && aliased && body.Action == lbr.Update && !body.OnlyRemoves() {
		// The worker refuses the names as unknown groups.
		return nil
	}
	if body.Service.PreResolveUpstreamDNS {
		ctx, cancel := context.WithTimeout(ctx, lookUpPatience)
		defer cancel()
		body.AddUpstreams, body.ReplaceUpstreams = resolved(ctx, body.AddUpstreams), resolved(ctx, body.ReplaceUpstreams)
	}
	if aliased || body.Service.PreResolveUpstreamDNS {
		stored.Received, stored.Body = stored.Body, &body
	}
	return nil
}

// expandAliases goes one level deep. An alias hides a group of the same name.
func (s *session) expandAliases(ctx context.Context, service *lbr.Service) (found bool, err error) {
	var groups []string
	for _, name := range service.Groups {
		switch alias, err := s.Config.Alias(ctx, name); {
		case errors.Is(err, jskv.ErrNotFound):
			groups = append(groups, name)
		case err != nil:
			return false, err
		default:
			found, groups = true, append(groups, alias.Groups...)
			service.Domains = union(service.Domains, alias.Domains)
			service.EdgeCacheDomains = union(service.EdgeCacheDomains, alias.EdgeCacheDomains)
		}
	}
	service.Groups = union(groups)
	return found, nil
}

// resolved fills in the address of each name that resolves. The rest are left to the agents.
func resolved(ctx context.Context, upstreams []lbr.Upstream) []lbr.Upstream {
	upstreams = slices.Clone(upstreams)
	var lookUps errgroup.Group
	lookUps.SetLimit(parallelCalls)
	for i := range upstreams {
		if upstream := &upstreams[i]; upstream.ResolvedAddress == "" {
			lookUps.Go(func() error {
				upstream.ResolvedAddress = lookUp(ctx, upstream.Address)
				return nil
			})
		}
	}
	_ = lookUps.Wait()
	return upstreams
}

// lookUp prefers IPv4, as Baragon does. It returns "" for a name that does not resolve.
func lookUp(ctx context.Context, address string) string {
	canonical, _ := hostport.Canonical(address)
	host, port, _ := net.SplitHostPort(canonical)
	ips, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if len(ips) == 0 {
		return ""
	}
	best := max(slices.IndexFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is4() }), 0)
	return net.JoinHostPort(ips[best].Unmap().String(), port)
}
