package nginx

import (
	"context"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

// lookUp is needed because nginx looks up every name at each reload, and one that fails stops all changes.
func (r *renderer) lookUp(ctx context.Context, services []driver.Service) resolve.Answers {
	var hosts []string
	for _, service := range services {
		hosts = append(hosts, rawHosts(service.Definition.Options)...)
	}
	return resolve.LookUp(ctx, r.settings.Resolver, services, hosts...)
}

var (
	// namedUpstream finds a directive that has nginx look up a host, and that host.
	namedUpstream = regexp.MustCompile(`\b((?:server|\w+_pass)\s+["']?(?:\w+://)?)(\w[\w.-]*)`)
	hostNotFound  = regexp.MustCompile(`host not found in upstream "([\w.-]+)`)
)

// rawHosts returns the hosts that a service's snippets send calls to.
func rawHosts(options lbr.Options) (hosts []string) {
	for name := range options {
		if !template.IsSnippet(name) {
			continue
		}
		text := optionText(options, name)
		if name == overrideOption {
			text = "proxy_pass " + text
		}
		for _, match := range namedUpstream.FindAllStringSubmatch(text, -1) {
			if host := strings.ToLower(match[2]); host != "unix" && !strings.HasPrefix(host, plainPrefix) {
				hosts = append(hosts, host)
			}
		}
	}
	return hosts
}

// withLastAddress returns a site whose snippets have a host's last known address in place of
// its name, or nil if that alters nothing. It is only a last resort, because nginx also
// takes the Host header and the name for TLS from there.
func (s *site) withLastAddress(host string) *site {
	ips := s.pins[strings.ToLower(host)]
	if ips == nil {
		return nil
	}
	address := ips[0].String()
	if ips[0].Is6() {
		address = "[" + address + "]"
	}
	next := *s
	next.files = fileset.Files{}
	for name, text := range s.files {
		next.files[name] = namedUpstream.ReplaceAllStringFunc(text, func(directive string) string {
			if match := namedUpstream.FindStringSubmatch(directive); strings.EqualFold(match[2], host) {
				return match[1] + address
			}
			return directive
		})
	}
	if maps.Equal(next.files, s.files) {
		return nil
	}
	text := fmt.Sprintf("%s does not resolve, so its last address, %s, stands in the snippet", host, address)
	next.warnings = append(slices.Clip(s.warnings), driver.Warning{Code: driver.WarnStaleAddress, Text: text})
	return &next
}

// standIn adds to a change the sites that can do without the name that nginx
// failed over, and reports whether there are any.
func (d *Driver) standIn(changed map[string]*site, failure error) (found bool) {
	match := hostNotFound.FindStringSubmatch(failure.Error())
	if match == nil {
		return false
	}
	for id, s := range d.sitesAfter(changed) {
		if next := s.withLastAddress(match[1]); next != nil {
			d.log.Warn("a host name in a snippet does not resolve, so its last address stands in", "service", id, "host", match[1])
			changed[id], found = next, true
		}
	}
	return found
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
