package haproxy

import "net/netip"

// endpointSet is a set of addresses that HAProxy connects to.
type endpointSet map[netip.AddrPort]bool

// drainScan collects the endpoints that are in use although their backend in the current worker no longer has them.
// It uses only what the workers report, so it works after a restart of the agent and for any template.
type drainScan struct {
	current serverTable
	// serving holds, for the backends looked at so far, the endpoints that current has enabled.
	serving   map[string]endpointSet
	undrained endpointSet
	// openCalls counts the calls that make an endpoint undrained.
	openCalls map[netip.AddrPort]int
}

func newDrainScan(current serverTable) *drainScan {
	return &drainScan{current: current, serving: map[string]endpointSet{}, undrained: endpointSet{}, openCalls: map[netip.AddrPort]int{}}
}

// addCalls counts the servers of one worker that have calls.
func (scan *drainScan) addCalls(table serverTable, open calls) {
	for id, count := range open.servers {
		if s, known := table[id.backend][id.name]; known {
			scan.add(id.backend, s, count)
		}
	}
}

// addOld counts an old worker. Its servers cannot be disabled, so those that may still get a call count too.
func (scan *drainScan) addOld(table serverTable, state info, open calls) {
	scan.addCalls(table, open)
	mayCallAny := open.unrouted || state.connections > open.connections
	if table[http1Successor.backend][http1Successor.name].enabled {
		// A call that a client has yet to send will go to the current worker.
		mayCallAny = open.unrouted
	}
	if !state.stopping || mayCallAny {
		for backend := range table {
			scan.addEnabled(table, backend)
		}
		return
	}
	for backend := range open.connecting {
		scan.addEnabled(table, backend)
	}
}

func (scan *drainScan) addEnabled(table serverTable, backend string) {
	for _, s := range table[backend] {
		if s.enabled {
			scan.add(backend, s, 0)
		}
	}
}

// add compares endpoints and not names, because a user's template may renumber its servers in each change.
func (scan *drainScan) add(backend string, s server, calls int) {
	if scan.serving[backend] == nil {
		scan.serving[backend] = endpointSet{}
		for _, other := range scan.current[backend] {
			if other.enabled {
				scan.serving[backend][other.endpoint] = true
			}
		}
	}
	if !scan.serving[backend][s.endpoint] {
		scan.undrained[s.endpoint] = true
		scan.openCalls[s.endpoint] += calls
	}
}
