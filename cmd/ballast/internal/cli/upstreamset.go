package cli

import (
	"cmp"
	"maps"
	"slices"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

type upstreamKey struct{ address, group string }

func keyOf(upstream lbr.Upstream) upstreamKey { return upstreamKey{upstream.Address, upstream.Group} }

// upstreamSet is a service's upstreams at some time, past or to come.
type upstreamSet map[upstreamKey]lbr.Upstream

func setOf(upstreams []lbr.Upstream) upstreamSet {
	set := upstreamSet{}
	for _, upstream := range upstreams {
		set[keyOf(upstream)] = upstream
	}
	return set
}

func (s upstreamSet) has(upstream lbr.Upstream) bool {
	_, found := s[keyOf(upstream)]
	return found
}

func (s upstreamSet) list() []lbr.Upstream {
	return slices.SortedFunc(maps.Values(s), func(a, b lbr.Upstream) int {
		return cmp.Or(cmp.Compare(a.Address, b.Address), cmp.Compare(a.Group, b.Group))
	})
}

// after returns the set as a successful request would leave it.
func (s upstreamSet) after(request *lbr.Request) upstreamSet {
	next := upstreamSet{}
	switch {
	case request.Action == lbr.Reload:
		return s
	case request.Action == lbr.Delete:
		return next
	case len(request.ReplaceUpstreams) == 0:
		maps.Copy(next, s)
	}
	for _, upstream := range request.RemoveUpstreams {
		delete(next, keyOf(upstream))
	}
	for _, upstream := range addedBy(request) {
		upstream.Drained = upstream.Drained || s[keyOf(upstream)].Drained
		next[keyOf(upstream)] = upstream
	}
	if host := hostNamedBy(request); host != "" {
		for _, upstream := range onHost(host, next.list()) {
			upstream.Drained = request.DrainHost != ""
			next[keyOf(upstream)] = upstream
		}
	}
	return next
}

// addedBy returns the upstreams that a request names as the service's afterwards.
func addedBy(request *lbr.Request) []lbr.Upstream {
	if request.Action != lbr.Update {
		return nil
	}
	return slices.Concat(request.AddUpstreams, request.ReplaceUpstreams)
}

// hostNamedBy returns the host that a request drains or undrains, or "".
func hostNamedBy(request *lbr.Request) string { return cmp.Or(request.DrainHost, request.UndrainHost) }
