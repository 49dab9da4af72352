package haproxy

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/request/hostport"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// HAProxy does not announce the end of a call, so it is polled: often while a drain is watched, and otherwise
// rarely.
const (
	watchedPause   = 10 * time.Millisecond
	unwatchedPause = time.Second
	// pauseFactor lengthens the pause by this many times the duration of a poll, to limit the load on a busy proxy.
	pauseFactor = 10
)

// drains tracks the endpoints that were removed and have not drained yet.
type drains struct {
	query func(context.Context) (undrained endpointSet, err error)
	log   *slog.Logger
	// wake tells run that there is a new watcher.
	wake chan struct{}

	// polling is held from a query until its answer is used, so that an answer from before a removal never ends
	// that drain.
	polling sync.Mutex

	mu      sync.Mutex
	pending endpointSet
	// unloaded is the part of pending that is removed from the files, but not yet from HAProxy.
	unloaded endpointSet
	// inherited is the part that an earlier agent removed. It is nil until HAProxy has first answered.
	inherited endpointSet
	// byAddress holds the pending endpoints of each address.
	byAddress map[string][]netip.AddrPort
	// watchers holds the address that each channel waits for.
	watchers map[chan struct{}]string
}

func newDrains(query func(context.Context) (endpointSet, error), log *slog.Logger) *drains {
	return &drains{
		query: query, log: log, wake: make(chan struct{}, 1),
		pending: endpointSet{}, unloaded: endpointSet{}, byAddress: map[string][]netip.AddrPort{}, watchers: map[chan struct{}]string{},
	}
}

// change records the endpoints that a change removed. live is set if HAProxy has all changes so far.
func (d *drains) change(ctx context.Context, removed []driver.Node, live bool) {
	d.polling.Lock()
	defer d.polling.Unlock()
	d.mu.Lock()
	for _, node := range removed {
		d.byAddress[node.Address] = append(d.byAddress[node.Address], node.Endpoints...)
		for _, endpoint := range node.Endpoints {
			d.pending[endpoint], d.unloaded[endpoint] = true, true
		}
	}
	tookEffect := live && len(d.unloaded) > 0
	if live {
		clear(d.unloaded)
	}
	d.mu.Unlock()
	if tookEffect {
		d.poll(ctx)
	}
}

func (d *drains) refresh(ctx context.Context) {
	d.polling.Lock()
	defer d.polling.Unlock()
	d.poll(ctx)
}

// poll leaves everything pending if HAProxy does not answer, as in a reload.
func (d *drains) poll(ctx context.Context) {
	undrained, err := d.query(ctx)
	if err != nil {
		d.log.DebugContext(ctx, "could not ask haproxy for its calls", "cause", err)
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pending = undrained
	if d.inherited == nil {
		d.inherited = maps.Clone(undrained)
	}
	maps.Copy(d.pending, d.unloaded)
	drained := func(endpoint netip.AddrPort) bool { return !d.pending[endpoint] }
	maps.DeleteFunc(d.inherited, func(endpoint netip.AddrPort, _ bool) bool { return drained(endpoint) })
	for address, endpoints := range d.byAddress {
		d.byAddress[address] = slices.DeleteFunc(endpoints, drained)
		if len(d.byAddress[address]) == 0 {
			delete(d.byAddress, address)
		}
	}
	for done, address := range d.watchers {
		if !d.draining(address) {
			close(done)
			delete(d.watchers, done)
		}
	}
}

func (d *drains) draining(address string) bool {
	if d.inherited == nil || len(d.byAddress[address]) > 0 {
		return true
	}
	if endpoint, err := netip.ParseAddrPort(address); err == nil {
		return d.pending[endpoint]
	}
	// The endpoints that a name had under an earlier agent are not known, so match by port.
	for endpoint := range d.inherited {
		if strings.HasSuffix(address, fmt.Sprint(":", endpoint.Port())) {
			return true
		}
	}
	return false
}

// endpointsOf returns the known endpoints of a removed address.
func (d *drains) endpointsOf(address string) endpointSet {
	// An invalid address was never served, and has none.
	address, _ = hostport.Canonical(address)
	d.mu.Lock()
	defer d.mu.Unlock()
	endpoints := endpointSet{}
	for _, endpoint := range d.byAddress[address] {
		endpoints[endpoint] = true
	}
	if endpoint, err := netip.ParseAddrPort(address); err == nil {
		endpoints[endpoint] = true
	}
	return endpoints
}

func (d *drains) watch(ctx context.Context, address string) <-chan struct{} {
	// An invalid address was never served, and matches nothing pending.
	address, _ = hostport.Canonical(address)
	done := make(chan struct{})
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.draining(address) {
		close(done)
		return done
	}
	d.watchers[done] = address
	context.AfterFunc(ctx, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.watchers, done)
	})
	notify(d.wake)
	return done
}

// run keeps pending up to date until ctx ends.
func (d *drains) run(ctx context.Context) {
	for ctx.Err() == nil {
		d.mu.Lock()
		anyPending, watched := len(d.pending) > 0 || d.inherited == nil, len(d.watchers) > 0
		d.mu.Unlock()

		began := time.Now()
		if anyPending {
			d.refresh(ctx)
		}
		pause, wake := unwatchedPause, d.wake
		if watched {
			pause, wake = min(watchedPause+pauseFactor*time.Since(began), unwatchedPause), nil
		}
		sleep(ctx, pause, wake)
	}
}

// notify ends the current or next sleep on a channel with a buffer of one.
func notify(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func sleep(ctx context.Context, pause time.Duration, wake <-chan struct{}) {
	select {
	case <-time.After(pause):
	case <-wake:
	case <-ctx.Done():
	}
}
