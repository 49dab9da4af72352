package haproxy

import "net/netip"

// endpointSet is a set of addresses that HAProxy connects to.
type endpointSet map[netip.AddrPort]bool

// census collects the endpoints that are in use although their backend, in the
// current worker, no longer has them. It goes by what the workers say and not by
// what the agent remembers, so it holds after a restart of the agent and for any template.
type census struct {
	current serverTable
	// serving holds, for the backends looked at so far, the endpoints that current has enabled.
	serving   map[string]endpointSet
	undrained endpointSet
}

func newCensus(current serverTable) *census {
	return &census{current: current, serving: map[string]endpointSet{}, undrained: endpointSet{}}
}

// addCalls counts the servers of one worker that have calls.
func (c *census) addCalls(table serverTable, open calls) {
	for id := range open.servers {
		if s, known := table[id.backend][id.name]; known {
			c.add(id.backend, s)
		}
	}
}

// addOld counts an old worker. Its servers cannot be disabled, so it also
// counts those that a call may yet go to.
func (c *census) addOld(table serverTable, state info, open calls) {
	c.addCalls(table, open)
	mayCallAny := state.connections > open.connections
	if table[successor.backend][successor.name].enabled {
		// A call that a client has yet to send will go to the current worker.
		mayCallAny = open.unrouted
	}
	if !state.stopping || mayCallAny {
		for backend := range table {
			c.addEnabled(table, backend)
		}
		return
	}
	for backend := range open.connecting {
		c.addEnabled(table, backend)
	}
}

func (c *census) addEnabled(table serverTable, backend string) {
	for _, s := range table[backend] {
		if s.enabled {
			c.add(backend, s)
		}
	}
}

// add goes by endpoint, since a user's template may number its servers afresh each time.
func (c *census) add(backend string, s server) {
	if c.serving[backend] == nil {
		c.serving[backend] = endpointSet{}
		for _, other := range c.current[backend] {
			if other.enabled {
				c.serving[backend][other.endpoint] = true
			}
		}
	}
	if !c.serving[backend][s.endpoint] {
		c.undrained[s.endpoint] = true
	}
}
