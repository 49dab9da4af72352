package nginx

import (
	"context"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
)

const drainPollInterval = 25 * time.Millisecond

// removal is an address that left a service, for as long as a worker may still reach it.
type removal struct {
	target
	serviceID string
	// undone is set while the service has the address again.
	undone bool
	// settled is set once nginx has loaded the removal. From then on, only workers can reach the target.
	settled bool
	workers []int
}

// drains knows which retired workers may still reach which removed addresses.
type drains struct {
	log *slog.Logger

	mu sync.Mutex
	// removals is by canonical address.
	removals map[string][]*removal
	// pasts is by service id.
	pasts map[string]*past
	// inherited are retired workers from before the driver's start, which may reach any address.
	// They are not known until the first call of settle.
	inherited      []int
	knowsInherited bool
	// hasUnsettled is set if a service has changed since the last call of settle.
	hasUnsettled bool
	views        map[int]*workerView
	warnBlind    sync.Once
}

// past is what a service's earlier configurations held, which workers may still be running.
type past struct {
	endpoints   endpointSet
	retryWindow time.Duration
	workers     []int
	settled     bool
}

func newDrains(log *slog.Logger) *drains {
	return &drains{log: log, removals: map[string][]*removal{}, pasts: map[string]*past{}, views: map[int]*workerView{}}
}

// change notes that a service's files have changed. Either site may be nil.
func (d *drains) change(serviceID string, before, after *site) {
	d.mu.Lock()
	defer d.mu.Unlock()
	var kept resolve.Endpoints
	if after != nil {
		kept = after.nodes
	}
	if before != nil {
		p := d.remember(serviceID, before)
		for address, endpoints := range before.nodes {
			// A name that now has other addresses leaves its old ones behind, too.
			if !slices.Equal(endpoints, kept[address]) {
				t := target{node: endpointSet{}.add(endpoints...), siblings: p.endpoints, retryWindow: p.retryWindow}
				d.removals[address] = append(d.removals[address], &removal{target: t, serviceID: serviceID})
				d.setUndone(address, serviceID, false)
			}
		}
	}
	for address := range kept {
		d.setUndone(address, serviceID, true)
	}
}

func (d *drains) remember(serviceID string, s *site) *past {
	p := d.pasts[serviceID]
	if p == nil {
		p = &past{endpoints: endpointSet{}}
		d.pasts[serviceID] = p
	}
	p.endpoints.add(s.endpoints()...)
	p.retryWindow = max(p.retryWindow, s.retryWindow)
	p.settled, d.hasUnsettled = false, true
	return p
}

func (d *drains) setUndone(address, serviceID string, undone bool) {
	for _, r := range d.removals[address] {
		if r.serviceID == serviceID {
			r.undone = undone
		}
	}
}

func (d *drains) unsettled() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.hasUnsettled || !d.knowsInherited
}

// settle notes that nginx has loaded every change so far, and has these retired
// workers. It forgets whatever concerned only workers that have since exited.
func (d *drains) settle(retired []int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.knowsInherited {
		d.inherited, d.knowsInherited = slices.Clone(retired), true
	}
	exited := func(pid int) bool { return !slices.Contains(retired, pid) }
	// remaining gives a record its workers, or takes away those that have exited.
	remaining := func(settled bool, workers []int) []int {
		if !settled {
			return slices.Clone(retired)
		}
		return slices.DeleteFunc(workers, exited)
	}
	for address, removals := range d.removals {
		for _, r := range removals {
			r.settled, r.workers = true, remaining(r.settled, r.workers)
		}
		d.forgetFinished(address)
	}
	maps.DeleteFunc(d.pasts, func(_ string, p *past) bool {
		p.settled, p.workers = true, remaining(p.settled, p.workers)
		return len(p.workers) == 0
	})
	maps.DeleteFunc(d.views, func(pid int, _ *workerView) bool { return exited(pid) })
	d.inherited, d.hasUnsettled = slices.DeleteFunc(d.inherited, exited), false
}

func (d *drains) forgetFinished(address string) {
	d.removals[address] = slices.DeleteFunc(d.removals[address], func(r *removal) bool { return r.settled && len(r.workers) == 0 })
	if len(d.removals[address]) == 0 {
		delete(d.removals, address)
	}
}

func (d *drains) watch(ctx context.Context, address string) <-chan struct{} {
	done := make(chan struct{})
	// An address that cannot be read was never served.
	address, err := hostport.Canonical(address)
	if err != nil || d.drained(address) {
		close(done)
		return done
	}
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(drainPollInterval):
			}
			if d.drained(address) {
				close(done)
				return
			}
		}
	}()
	return done
}

func (d *drains) drained(address string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, r := range d.removals[address] {
		if !r.undone {
			r.workers = slices.DeleteFunc(r.workers, func(pid int) bool { return !d.reaches(pid, r.target) })
		}
	}
	d.forgetFinished(address)
	if !d.knowsInherited || slices.ContainsFunc(d.removals[address], func(r *removal) bool { return !r.undone }) {
		return false
	}
	return !slices.ContainsFunc(d.inherited, func(pid int) bool { return d.reaches(pid, guessTarget(address)) })
}

// guessTarget describes an address to workers whose configuration is not known.
func guessTarget(address string) target {
	endpoint, err := netip.ParseAddrPort(address)
	if err != nil {
		_, port := resolve.Split(address)
		endpoint = anyHost(port)
	}
	return target{
		node:        endpointSet{}.add(endpoint),
		siblings:    endpointSet{}.add(netip.AddrPort{}),
		retryWindow: options.DefaultConnectTimeout + retryMargin,
	}
}

// reaches reports whether a retired worker may still call the target. A worker
// whose connections cannot be seen may, for as long as it lives.
func (d *drains) reaches(pid int, t target) bool {
	view := d.views[pid]
	if view == nil {
		view = &workerView{pid: pid}
		d.views[pid] = view
	}
	// Any number of watchers cost one look each interval.
	if time.Since(view.lookedAt) >= drainPollInterval/2 {
		view.look()
	}
	if view.err != nil {
		d.warnBlind.Do(func() {
			d.log.Warn("cannot see the connections of nginx's old workers, so drains wait for them to exit", "cause", view.err)
		})
		return true
	}
	return t.reachedBy(view.connections)
}
