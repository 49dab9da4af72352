package nginx

import (
	"net/netip"
	"time"
)

// connection is a TCP connection of a retired worker.
type connection struct {
	// fromClient is set if the worker accepted it. Otherwise it leads to an upstream.
	fromClient bool
	remote     netip.AddrPort
	// age is how long it has been known. Its call is at least that old.
	age time.Duration
}

// target is a removed node, as workers from before its removal know it.
type target struct {
	node endpointSet
	// siblings are the nodes whose failure could send a call on to it, within the retry window.
	siblings    endpointSet
	retryWindow time.Duration
}

// endpointSet is a set of addresses. One with no IP stands for any host, and the zero one for any port too.
type endpointSet map[netip.AddrPort]bool

func (s endpointSet) add(endpoints ...netip.AddrPort) endpointSet {
	for _, endpoint := range endpoints {
		// A connection to the unspecified address shows up under a local one.
		if endpoint.Addr().IsUnspecified() {
			endpoint = anyHost(endpoint.Port())
		}
		s[endpoint] = true
	}
	return s
}

func (s endpointSet) has(remote netip.AddrPort) bool {
	return s[remote] || s[anyHost(remote.Port())] || s[netip.AddrPort{}]
}

func anyHost(port uint16) netip.AddrPort { return netip.AddrPortFrom(netip.Addr{}, port) }

// reachedBy reports whether a retired worker with these connections has, or
// could yet make, a call to the target. Once it cannot, it never can again.
//
// Such a worker takes no new connection, and closes each one after its current
// call. So it is harmless when every client is being served by some other node,
// with no retry left that could lead here. A client with no upstream has not
// sent its request yet, for all that can be seen. More upstreams than clients, as
// with HTTP/2 or a port that has been closed, could hide such a client.
func (t target) reachedBy(connections []connection) bool {
	unserved := 0
	for _, c := range connections {
		switch {
		case c.fromClient:
			unserved++
		case t.node.has(c.remote), t.siblings.has(c.remote) && c.age <= t.retryWindow:
			return true
		default:
			unserved--
		}
	}
	return unserved != 0
}
