package nginx

import (
	"context"
	"fmt"
	"regexp"
	"strings"

	"github.com/ballast-lb/ballast/internal/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/pin"
)

// lookUp is needed because nginx looks up every name at each reload, and one that fails stops all changes.
func (r *renderer) lookUp(ctx context.Context, services []driver.Service) pin.Answers {
	var hosts []string
	for _, service := range services {
		hosts = append(hosts, rawHosts(service.Definition.Options)...)
	}
	return pin.LookUp(ctx, r.settings.Resolver, services, hosts...)
}

// rawHosts returns the host names in a service's raw configuration.
func rawHosts(options lbr.Options) (hosts []string) {
	if address, _, _ := splitOverride(optionText(options, overrideOption)); address != "" {
		host, _ := pin.Split(address)
		hosts = append(hosts, host)
	}
	return hosts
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
	if address, err = hostport.Canonical(authority); err != nil {
		return "", "", fmt.Errorf("option %s is %q: %w", overrideOption, override, err)
	}
	return address, override[len(authority):], nil
}
