package nginx

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/baragon"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/fileset"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// unbounded is the retry window of a service whose configuration Ballast did not write.
const unbounded = time.Duration(math.MaxInt64)

// site is one service, rendered. It does not change once it is complete.
type site struct {
	service driver.Service
	// name names its upstream block and its files.
	name     string
	warnings []driver.Warning

	pins        resolve.Pins
	nodes       resolve.Endpoints
	retryWindow time.Duration
	// readTimeout is zero if it is not known.
	readTimeout time.Duration

	split weights.Weights
	// keepEven is set where weights would do harm.
	keepEven bool

	// rendering is zero under the stock templates.
	rendering baragon.Rendering
	files     fileset.Files
	// httpFiles go in nginx's http block, and parts in its server blocks.
	httpFiles []string
	parts     []part
}

// part is a file that serves some paths on some hosts. An empty host means any.
type part struct {
	file         string
	hosts, paths []string
	// block is set if the file is one ordinary location, which leads to this upstream block. See [fallbacks].
	block string
	// hidesPaths is set if the file may have locations for other paths too.
	hidesPaths bool
}

func (s *site) addHTTP(text string) {
	file := fmt.Sprintf("http/%s.%d.conf", s.name, len(s.httpFiles))
	s.files[file], s.httpFiles = text, append(s.httpFiles, file)
}

func (s *site) addServer(text string, p part) {
	p.file = fmt.Sprintf("server/%s.%d.conf", s.name, len(s.parts))
	s.files[p.file], s.parts = text, append(s.parts, p)
}

// includedAlike reports whether the index has the same lines for both sites. Either may be nil.
func includedAlike(a, b *site) bool {
	if a == nil || b == nil {
		return a == b
	}
	return slices.Equal(a.httpFiles, b.httpFiles) && reflect.DeepEqual(a.parts, b.parts)
}

// definedAs reports whether both sites exist, and differ at most in their upstreams and weights.
func (s *site) definedAs(other *site) bool {
	return s != nil && other != nil && includedAlike(s, other) && reflect.DeepEqual(s.service.Definition, other.service.Definition)
}

// endpoints returns every address that nginx may connect to for the service, sorted.
func (s *site) endpoints() []netip.AddrPort {
	all := slices.Concat(slices.Collect(maps.Values(s.nodes))...)
	slices.SortFunc(all, netip.AddrPort.Compare)
	return slices.Compact(all)
}

// endpointSplit returns the split by the addresses that stand in the files.
func (s *site) endpointSplit() weights.Weights {
	split := weights.Weights{}
	for address, weight := range s.split {
		for _, endpoint := range s.nodes[address] {
			split[endpoint.String()] = min(weight, split.Of(endpoint.String()))
		}
	}
	return split
}

// servers returns the words that begin each server line of the upstream block.
func (s *site) servers() []string {
	var servers []string
	split := s.endpointSplit()
	for _, endpoint := range s.endpoints() {
		server := endpoint.String()
		if s.split != nil {
			server += fmt.Sprintf(" weight=%d", split.Of(server))
		}
		servers = append(servers, server)
	}
	return servers
}

// groupRoutes returns the routes' paths, sorted, and the hosts of each.
func groupRoutes(routes []driver.Route) (paths []string, hostsByPath map[string][]string) {
	hostsByPath = map[string][]string{}
	for _, route := range routes {
		hostsByPath[route.Path] = append(hostsByPath[route.Path], route.Host)
	}
	return slices.Sorted(maps.Keys(hostsByPath)), hostsByPath
}

func hostsOf(routes []driver.Route) []string {
	hosts := make([]string, len(routes))
	for i, route := range routes {
		hosts[i] = route.Host
	}
	slices.Sort(hosts)
	return slices.Compact(hosts)
}
