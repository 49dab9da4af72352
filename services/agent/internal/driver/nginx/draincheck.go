package nginx

import (
	"net/netip"
	"time"
)

// connection is a TCP connection of an old worker.
type connection struct {
	// unidentified is set if nothing is known of it yet.
	unidentified bool
	// fromClient is set if the worker accepted it. Otherwise it leads to an upstream.
	fromClient bool
	remote     netip.AddrPort
	// age is the time since the connection was first seen. Its call is at least that old.
	age time.Duration
	// multiplexed is set for a client of a port that takes HTTP/2.
	multiplexed bool
}

// target is a removed node, as configured in the workers from before its removal.
type target struct {
	node endpointSet
	// siblings is the service's nodes. Within the retry window, a call that fails on one of them may move to this
	// node.
	siblings    endpointSet
	retryWindow time.Duration
	// settled is set if the workers' clients have had time to send their headers, and can begin no more calls.
	settled bool
}

// endpointSet is a set of addresses. An entry with no IP matches any host, and the zero entry matches everything.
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

// reachedBy reports whether an old worker with these connections has a call to the target, or could still make one.
// Once that is false, it stays false.
//
// An old worker accepts no connections, and closes each one after its current call. So it cannot reach the target
// if every client is connected to another node, with no retry left that could lead here. A client with no upstream
// connection may not have sent its request yet. More upstream connections than clients, as with a closed port, could
// hide such a client.
//
// Counting says nothing under HTTP/2. One client's second call looks like another's first, and a client of an nginx that
// [build.keepsLateConnections] may go on making calls.
func (t target) reachedBy(connections []connection) bool {
	unserved := 0
	for _, c := range connections {
		switch {
		case c.unidentified, c.multiplexed && !t.settled:
			return true
		case c.fromClient:
			unserved++
		case t.node.has(c.remote), t.siblings.has(c.remote) && c.age <= t.retryWindow:
			return true
		default:
			unserved--
		}
	}
	return unserved > 0 || unserved < 0 && !t.settled
}
