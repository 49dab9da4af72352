// Package healthcheck says which call a service's health check makes.
package healthcheck

import (
	"slices"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// GRPCPath is the method of gRPC's standard health service.
const GRPCPath = "/grpc.health.v1.Health/Check"

// IsGRPC reports whether the check is a gRPC call. Any other is a GET.
func IsGRPC(protocol lbr.Protocol, check lbr.HealthCheck) bool {
	return protocol == lbr.H2C && check.Path == GRPCPath
}

// Name returns the words for the check's call in a message.
func Name(protocol lbr.Protocol, check lbr.HealthCheck) string {
	switch {
	case IsGRPC(protocol, check):
		return "gRPC " + check.Path
	case protocol == lbr.H2C:
		return "h2c GET " + check.Path
	default:
		return "GET " + check.Path
	}
}

// DefaultHost returns a host that a service with these domains answers on, or "" if it has none.
func DefaultHost(domains []string) string {
	if len(domains) == 0 {
		return ""
	}
	if i := slices.IndexFunc(domains, func(domain string) bool { return !hostport.IsWildcard(domain) }); i >= 0 {
		return domains[i]
	}
	// Servers refuse a Host with a star, and this is the likeliest name for one to know.
	return "www" + domains[0][1:]
}
