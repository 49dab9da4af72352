package builtin

import (
	"slices"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// routes holds each host's path prefixes, by [hostKey]. The empty host stands for any.
type routes map[string]*prefixes

// prefixes finds the longest prefix of a path with one map look-up for each
// length in use, however many prefixes have that length.
type prefixes struct {
	owners map[string]*service
	// lengths is the keys of count, in rising order.
	lengths []int
	// count is how many prefixes have each length.
	count map[int]int
}

// route is the prefix that a call has matched, and the service that owns it. The zero value is no match.
type route struct {
	service *service
	prefix  string
}

// match tries the host's own routes, then each wildcard that covers it, and then the routes with no host.
func (r routes) match(host, path string) route {
	if found := r[host].longest(path); found.service != nil {
		return found
	}
	// A wildcard is stored without its star, so each key to try is a part of the host.
	for i := max(1, len(host)-longestDomain); i < len(host); i++ {
		if host[i] != '.' {
			continue
		}
		if found := r[host[i:]].longest(path); found.service != nil {
			return found
		}
	}
	return r[""].longest(path)
}

// longestDomain bounds the work for a very long Host header.
const longestDomain = 255

// hostKey returns the key of a route's host.
func hostKey(route driver.Route) string { return strings.TrimPrefix(route.Host, "*") }

func (p *prefixes) longest(path string) route {
	if p == nil {
		return route{}
	}
	fitting, _ := slices.BinarySearch(p.lengths, len(path)+1)
	for _, length := range slices.Backward(p.lengths[:fitting]) {
		if service := p.owners[path[:length]]; service != nil && (!service.wholeSegments || endsSegment(path, length)) {
			return route{service, path[:length]}
		}
	}
	return route{}
}

// endsSegment reports whether the first length bytes of a path are whole segments.
func endsSegment(path string, length int) bool {
	return length == len(path) || path[length] == '/' || path[length-1] == '/'
}

// owner returns the service that has exactly this route, or nil.
func (r routes) owner(route driver.Route) *service {
	if p := r[hostKey(route)]; p != nil {
		return p.owners[route.Path]
	}
	return nil
}

func (r routes) set(route driver.Route, owner *service) {
	p := r[hostKey(route)]
	if p == nil {
		p = &prefixes{owners: map[string]*service{}, count: map[int]int{}}
		r[hostKey(route)] = p
	}
	if length := len(route.Path); p.owners[route.Path] == nil {
		p.count[length]++
		if i, found := slices.BinarySearch(p.lengths, length); !found {
			p.lengths = slices.Insert(p.lengths, i, length)
		}
	}
	p.owners[route.Path] = owner
}

// delete removes a route, which must exist.
func (r routes) delete(route driver.Route) {
	p, length := r[hostKey(route)], len(route.Path)
	delete(p.owners, route.Path)
	if p.count[length]--; p.count[length] == 0 {
		delete(p.count, length)
		i, _ := slices.BinarySearch(p.lengths, length)
		p.lengths = slices.Delete(p.lengths, i, i+1)
	}
	if len(p.owners) == 0 {
		delete(r, hostKey(route))
	}
}

// routingHost turns a Host header into the host of a route.
func routingHost(header string) string {
	if colon := strings.LastIndexByte(header, ':'); colon > strings.LastIndexByte(header, ']') {
		header = header[:colon]
	}
	return strings.ToLower(strings.TrimSuffix(header, "."))
}

// routingPath cleans a decoded path as nginx does: it merges slashes, resolves
// dot segments and keeps a final slash. It fails if the path climbs above the root.
func routingPath(path string) (cleaned string, ok bool) {
	if strings.HasPrefix(path, "/") && !strings.Contains(path, "//") && !strings.Contains(path, "/.") {
		return path, true
	}
	var kept []string
	isFolder := false
	for segment := range strings.SplitSeq(path, "/") {
		isFolder = true
		switch segment {
		case "", ".":
		case "..":
			if len(kept) == 0 {
				return "", false
			}
			kept = kept[:len(kept)-1]
		default:
			kept, isFolder = append(kept, segment), false
		}
	}
	if isFolder {
		kept = append(kept, "")
	}
	return "/" + strings.Join(kept, "/"), true
}
