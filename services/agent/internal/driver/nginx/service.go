package nginx

import (
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/internal/request/location"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

// unbounded is the retry window of a service whose retry settings are not known.
const unbounded = time.Duration(math.MaxInt64)

// renderedService is one service's configuration.
type renderedService struct {
	filedriver.Service
	// name names its upstream block and its files.
	name string
	// retryWindow is how long after a call's start nginx may still send it to another node.
	retryWindow time.Duration
	// keepEven is set if the service must not get weights.
	keepEven bool
	// httpFiles go in nginx's http block, and parts in its server blocks.
	httpFiles []string
	parts     []part
}

type renderedServices = filedriver.Services[*renderedService]

// part is a file that serves some paths on some hosts. An empty host means any.
type part struct {
	file         string
	hosts, paths []string
	// modifier says how the paths are matched.
	modifier location.Modifier
	// block is set if the file is one location with no options. It names the upstream block. See [fallbacks].
	block string
	// hasOtherPaths is set if the file may have locations for other paths too.
	hasOtherPaths bool
}

func (s *renderedService) addHTTP(text string) {
	file := fmt.Sprintf("http/%s.%d.conf", s.name, len(s.httpFiles))
	s.Files[file], s.httpFiles = text, append(s.httpFiles, file)
}

func (s *renderedService) addServer(text string, p part) {
	p.file = fmt.Sprintf("server/%s.%d.conf", s.name, len(s.parts))
	s.Files[p.file], s.parts = text, append(s.parts, p)
}

// sameIncludes reports whether the index file has the same lines for both services. Either may be nil.
func sameIncludes(a, b *renderedService) bool {
	if a == nil || b == nil {
		return a == b
	}
	return slices.Equal(a.httpFiles, b.httpFiles) && reflect.DeepEqual(a.parts, b.parts)
}

// sameDefinition reports whether both services exist, and differ at most in their upstreams and weights.
func (s *renderedService) sameDefinition(other *renderedService) bool {
	return s != nil && other != nil && sameIncludes(s, other) && reflect.DeepEqual(s.Spec.Definition, other.Spec.Definition)
}

// endpointWeights returns the weights by endpoint. An endpoint that several nodes share gets their lowest weight.
func (s *renderedService) endpointWeights() weights.Weights {
	byEndpoint := weights.Weights{}
	for _, node := range s.Nodes {
		for _, endpoint := range node.Endpoints {
			byEndpoint[endpoint.String()] = min(s.Weights.Of(node.Address), byEndpoint.Of(endpoint.String()))
		}
	}
	return byEndpoint
}

// servers returns the words that begin each server line of the upstream block.
func (s *renderedService) servers() []string {
	var servers []string
	byEndpoint := s.endpointWeights()
	for _, endpoint := range s.Endpoints() {
		server := endpoint.String()
		if s.Weights != nil {
			server += fmt.Sprintf(" weight=%d", byEndpoint.Of(server))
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
