package nginx

import (
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
)

const (
	drainPollInterval = 25 * time.Millisecond
	// settleTime is a little above client_header_timeout in main.hbs.
	settleTime = 11 * time.Second
)

// removal is an address that was removed from a service. It is kept while an old worker may still call the address.
type removal struct {
	target
	serviceID string
	// readded is set while the service has the address again.
	readded bool
	// loaded is set once nginx has loaded the removal. After that, only the listed workers can call the target.
	loaded  bool
	workers []int
}

// drains tracks which old workers may still call which removed addresses.
type drains struct {
	log *slog.Logger

	mu sync.Mutex
	// removals is by canonical address.
	removals map[string][]*removal
	// histories is by service id.
	histories map[string]*history
	// inherited is the old workers from before the driver's start, which may call any address. They are not known
	// until the first markLoaded, which sets inheritedAt.
	inherited         []int
	inheritedAt       time.Time
	inheritedBalanced bool
	// hasUnloaded is set if a service has changed since the last call of markLoaded.
	hasUnloaded bool
	conns       map[int]*workerConns
	http2Ports  map[uint16]bool
	warnOnce    sync.Once
}

// history is what a service's earlier configurations held. Old workers may still run any of them.
type history struct {
	endpoints   endpointSet
	retryWindow time.Duration
	workers     []int
	loaded      bool
}

func newDrains(log *slog.Logger) *drains {
	return &drains{
		log: log, removals: map[string][]*removal{}, histories: map[string]*history{},
		conns: map[int]*workerConns{}, http2Ports: map[uint16]bool{},
	}
}

// change records that a service's files have changed. Either version may be nil.
func (d *drains) change(serviceID string, before, after *renderedService) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var kept map[string][]netip.AddrPort
	if after != nil {
		kept = after.EndpointsByNode()
	}
	// The Lua balancer counts its calls, so its workers matter here only while one may have the service without it.
	if before != nil && (!before.usesLua || d.histories[serviceID] != nil) {
		h := d.remember(serviceID, before)
		for address, endpoints := range before.EndpointsByNode() {
			// A name that now resolves differently counts as a removal of its old endpoints.
			if !slices.Equal(endpoints, kept[address]) {
				t := target{node: endpointSet{}.add(endpoints...), siblings: h.endpoints, retryWindow: h.retryWindow}
				d.removals[address] = append(d.removals[address], &removal{target: t, serviceID: serviceID})
				d.setReadded(address, serviceID, false)
			}
		}
	}
	for address := range kept {
		d.setReadded(address, serviceID, true)
	}
}

func (d *drains) remember(serviceID string, s *renderedService) *history {
	h := d.histories[serviceID]
	if h == nil {
		h = &history{endpoints: endpointSet{}}
		d.histories[serviceID] = h
	}
	h.endpoints.add(s.Endpoints()...)
	h.retryWindow = max(h.retryWindow, s.retryWindow)
	h.loaded, d.hasUnloaded = false, true
	return h
}

func (d *drains) setReadded(address, serviceID string, readded bool) {
	for _, r := range d.removals[address] {
		if r.serviceID == serviceID {
			r.readded = readded
		}
	}
}

func (d *drains) needsUpdate() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.hasUnloaded || d.inheritedAt.IsZero()
}

// noteHTTP2 records that clients may speak HTTP/2 on a port. That is never undone, since old workers keep their clients.
func (d *drains) noteHTTP2(port uint16) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.http2Ports[port] = true
}

// inheritBalanced records that the Lua balancer served every service of the workers from before the driver's start. It
// sends each call on at once, and sends away a client that could begin more.
func (d *drains) inheritBalanced() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.inheritedBalanced = true
}

// markLoaded records that nginx has loaded every change so far, and has these old workers. It drops the records
// whose workers have all exited.
func (d *drains) markLoaded(old []int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.inheritedAt.IsZero() {
		d.inherited, d.inheritedAt = slices.Clone(old), time.Now()
	}
	exited := func(pid int) bool { return !slices.Contains(old, pid) }
	// remaining returns all old workers for a new record, and drops the exited ones from any other.
	remaining := func(loaded bool, workers []int) []int {
		if !loaded {
			return slices.Clone(old)
		}
		return slices.DeleteFunc(workers, exited)
	}
	for address, removals := range d.removals {
		for _, r := range removals {
			r.loaded, r.workers = true, remaining(r.loaded, r.workers)
		}
		d.forgetFinished(address)
	}
	maps.DeleteFunc(d.histories, func(_ string, h *history) bool {
		h.loaded, h.workers = true, remaining(h.loaded, h.workers)
		return len(h.workers) == 0
	})
	maps.DeleteFunc(d.conns, func(pid int, _ *workerConns) bool { return exited(pid) })
	d.inherited, d.hasUnloaded = slices.DeleteFunc(d.inherited, exited), false
}

func (d *drains) forgetFinished(address string) {
	d.removals[address] = slices.DeleteFunc(d.removals[address], func(r *removal) bool { return r.loaded && len(r.workers) == 0 })
	if len(d.removals[address]) == 0 {
		delete(d.removals, address)
	}
}

func (d *drains) drained(address string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, r := range d.removals[address] {
		if !r.readded {
			r.workers = slices.DeleteFunc(r.workers, func(pid int) bool { return !d.reaches(pid, r.target) })
		}
	}
	d.forgetFinished(address)
	if d.inheritedAt.IsZero() || slices.ContainsFunc(d.removals[address], func(r *removal) bool { return !r.readded }) {
		return false
	}
	guess := guessTarget(address)
	guess.settled = d.inheritedBalanced && time.Since(d.inheritedAt) > settleTime
	return !slices.ContainsFunc(d.inherited, func(pid int) bool { return d.reaches(pid, guess) })
}

// openCalls counts the connections to an address that the old workers had when they were last read.
func (d *drains) openCalls(address string) (count int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	nodes := map[int]endpointSet{} // by worker
	for _, pid := range d.inherited {
		nodes[pid] = guessTarget(address).node
	}
	for _, r := range d.removals[address] {
		for _, pid := range r.workers {
			nodes[pid] = r.node
		}
	}
	for pid, worker := range d.conns {
		for _, c := range worker.connections {
			if !c.fromClient && nodes[pid].has(c.remote) {
				count++
			}
		}
	}
	return count
}

// guessTarget returns the widest target for an address, for workers whose configuration is not known.
func guessTarget(address string) target {
	endpoint, err := netip.ParseAddrPort(address)
	if err != nil {
		_, port := resolve.SplitHostPort(address)
		endpoint = anyHost(port)
	}
	return target{
		node:        endpointSet{}.add(endpoint),
		siblings:    endpointSet{}.add(netip.AddrPort{}),
		retryWindow: options.DefaultConnectTimeout + retryMargin,
	}
}

// reaches reports whether an old worker may still call the target. If the worker's connections cannot be read, that
// is true until it exits.
func (d *drains) reaches(pid int, t target) bool {
	worker := d.conns[pid]
	if worker == nil {
		worker = &workerConns{pid: pid, http2Ports: d.http2Ports}
		d.conns[pid] = worker
	}
	// All watchers share one refresh in each interval.
	if time.Since(worker.refreshedAt) >= drainPollInterval/2 {
		worker.refresh()
	}
	if worker.err != nil {
		d.warnOnce.Do(func() {
			d.log.Warn("cannot see the connections of nginx's old workers, so drains wait for them to exit", "cause", worker.err)
		})
		return true
	}
	return t.reachedBy(worker.connections)
}
