package nginx

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/template"
)

var (
	// namedUpstream matches a directive whose host nginx looks up. Its second group is the host.
	namedUpstream = regexp.MustCompile(`\b((?:server|\w+_pass)\s+["']?(?:\w+://)?)(\w[\w.-]*)`)
	// hostNotFound matches nginx's own message, which has no error code.
	hostNotFound = regexp.MustCompile(`host not found in upstream "([\w.-]+)`)
)

// snippetHosts returns the hosts that a service's snippets send calls to.
func snippetHosts(options lbr.Options) (hosts []string) {
	for name := range options {
		if !template.IsSnippet(name) {
			continue
		}
		text := optionText(options, name)
		if name == overrideOption {
			text = "proxy_pass " + text
		}
		for _, match := range namedUpstream.FindAllStringSubmatch(text, -1) {
			if host := strings.ToLower(match[2]); host != "unix" && !strings.HasPrefix(host, baragonPrefix) {
				hosts = append(hosts, host)
			}
		}
	}
	return hosts
}

// withLastAddress returns a copy whose snippets have a host's last known address in place of its name, or nil if
// that alters nothing. It is a last resort, because nginx also takes the Host header and the TLS name from there.
func (s *renderedService) withLastAddress(host string) *renderedService {
	ips := s.Hosts[strings.ToLower(host)]
	if ips == nil {
		return nil
	}
	address := ips[0].String()
	if ips[0].Is6() {
		address = "[" + address + "]"
	}
	next := *s
	next.Files = fileset.Files{}
	for name, text := range s.Files {
		next.Files[name] = namedUpstream.ReplaceAllStringFunc(text, func(directive string) string {
			if match := namedUpstream.FindStringSubmatch(directive); strings.EqualFold(match[2], host) {
				return match[1] + address
			}
			return directive
		})
	}
	if maps.Equal(next.Files, s.Files) {
		return nil
	}
	text := fmt.Sprintf("%s does not resolve, so its last address, %s, stands in the snippet", host, address)
	next.Warnings = append(slices.Clip(s.Warnings), driver.Warning{Code: driver.WarnStaleAddress, Text: text})
	return &next
}

// useLastAddress handles a failure in which nginx could not resolve a name in a snippet. It adds to changed each
// service that can use the name's last address, and reports whether there are any.
func (d *Driver) useLastAddress(changed renderedServices, failure error) (found bool) {
	match := hostNotFound.FindStringSubmatch(failure.Error())
	if match == nil {
		return false
	}
	for id, s := range d.Services.With(changed) {
		if next := s.withLastAddress(match[1]); next != nil {
			d.Log.Warn("a host name in a snippet does not resolve; using its last address", "service", id, "host", match[1])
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
	if override == "" || strings.Contains(authority, "$") || strings.HasPrefix(authority, "unix:") || strings.HasPrefix(authority, baragonPrefix) {
		return "", override, nil
	}
	if address, err = hostport.Canonical(authority); err != nil {
		return "", "", fmt.Errorf("option %s is %q: %w", overrideOption, override, err)
	}
	return address, override[len(authority):], nil
}
