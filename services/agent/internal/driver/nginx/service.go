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
)

// unbounded is the retry window of a service whose retry settings are not known.
const unbounded = time.Duration(math.MaxInt64)

// httpDir holds the files for nginx's http block. Under the shipped templates a service has one.
const httpDir = "http"

// renderedService is one service's configuration.
type renderedService struct {
	filedriver.Service
	// name names its upstream block and its files.
	name string
	// retryWindow is how long after a call's start nginx may still send it to another node.
	retryWindow time.Duration
	// keepEven is set if the service must not get health factors.
	keepEven bool
	// usesLua is set if the Lua balancer picks its nodes. Its files then hold no health factors.
	usesLua bool
	// h2c is set if its nodes are called in HTTP/2.
	h2c bool
	// unreachable holds the endpoints that the files shun, because they did not answer attempts to connect.
	unreachable endpointSet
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
	// implied is set if the path is not a route's own, so that a route which has it takes its place.
	implied bool
	// block is set if the file is one location with no options. It names the upstream block. See [fallbacks].
	block string
	// hasOtherPaths is set if the file may have locations for other paths too.
	hasOtherPaths bool
	// guardedFile, if set, is the same location with the guard against sending a call twice. A server block includes it
	// in place of file, unless any of its parts conflictsWithGuard.
	guardedFile        string
	conflictsWithGuard bool
}

func (s *renderedService) addHTTP(text string) {
	file := fmt.Sprintf("%s/%s.%d.conf", httpDir, s.name, len(s.httpFiles))
	s.Files[file], s.httpFiles = text, append(s.httpFiles, file)
}

func (s *renderedService) addServer(text string, p part) {
	p.file = fmt.Sprintf("server/%s.%d.conf", s.name, len(s.parts))
	s.Files[p.file], s.parts = text, append(s.parts, p)
}

// sameIncludes reports whether the shared files have the same lines for both services. Either may be nil.
func sameIncludes(a, b *renderedService) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.usesLua == b.usesLua && a.h2c == b.h2c && slices.Equal(a.httpFiles, b.httpFiles) && reflect.DeepEqual(a.parts, b.parts)
}

// sameDefinition reports whether both services exist, and differ at most in their upstreams and weights.
func (s *renderedService) sameDefinition(other *renderedService) bool {
	return s != nil && other != nil && sameIncludes(s, other) && reflect.DeepEqual(s.Spec.Definition, other.Spec.Definition)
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
