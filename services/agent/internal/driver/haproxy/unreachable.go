package haproxy

import (
	"maps"
	"net/netip"
	"sync"
	"time"
)

// unreachableFor is how long a host stays marked with no news of it. Under light traffic, the few calls that its
// lowest weight brings would take too long to show that it is back.
const unreachableFor = 30 * time.Second

// unreachableHosts holds the endpoints that have kept a call waiting for a connection, and have not answered since.
// HAProxy itself would notice that only with health checks, and the agent must get by without health-stats.
//
// A host that refuses connections is not marked. It costs a call no time, and must get its share as soon as it is back.
type unreachableHosts struct {
	mu    sync.Mutex
	until map[serviceEndpoint]time.Time
}

type serviceEndpoint struct {
	serviceID string
	endpoint  netip.AddrPort
}

func (u *unreachableHosts) mark(host serviceEndpoint, now time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.until == nil {
		u.until = map[serviceEndpoint]time.Time{}
	}
	u.until[host] = now.Add(unreachableFor)
}

func (u *unreachableHosts) unmark(host serviceEndpoint) {
	u.mu.Lock()
	defer u.mu.Unlock()
	delete(u.until, host)
}

// byService returns the marks that have not expired.
func (u *unreachableHosts) byService(now time.Time) map[string]endpointSet {
	u.mu.Lock()
	defer u.mu.Unlock()
	maps.DeleteFunc(u.until, func(_ serviceEndpoint, until time.Time) bool { return now.After(until) })
	all := map[string]endpointSet{}
	for host := range u.until {
		if all[host.serviceID] == nil {
			all[host.serviceID] = endpointSet{}
		}
		all[host.serviceID][host.endpoint] = true
	}
	return all
}
