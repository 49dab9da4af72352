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
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/resolve"
)

// HAProxy gives no notice of a call's end, so it is asked: often while someone waits, and otherwise now and then.
const (
	watchedPause   = 10 * time.Millisecond
	unwatchedPause = time.Second
	// pauseFactor stretches the pause with the time that asking took, to spare a busy proxy.
	pauseFactor = 10
)

// drains tracks the endpoints that were removed and have not drained yet.
type drains struct {
	ask func(context.Context) (undrained endpointSet, err error)
	log *slog.Logger
	// wake tells run that there is a new watcher.
	wake chan struct{}

	// surveying is held from asking HAProxy until its answer is used, so that
	// an answer from before a removal never settles that removal.
	surveying sync.Mutex

	mu      sync.Mutex
	pending endpointSet
	// unloaded is the part of pending that has left only the files.
	unloaded endpointSet
	// inherited is the part that an earlier agent removed. It is nil until HAProxy has first answered.
	inherited endpointSet
	// former holds the pending endpoints of each address.
	former resolve.Endpoints
	// watchers holds the address that each channel waits for.
	watchers map[chan struct{}]string
}

func newDrains(ask func(context.Context) (endpointSet, error), log *slog.Logger) *drains {
	return &drains{
		ask: ask, log: log, wake: make(chan struct{}, 1),
		pending: endpointSet{}, unloaded: endpointSet{}, former: resolve.Endpoints{}, watchers: map[chan struct{}]string{},
	}
}

// changed takes note of the endpoints that a change removed, and of whether all changes so far are live.
func (d *drains) changed(ctx context.Context, removed resolve.Endpoints, live bool) {
	d.surveying.Lock()
	defer d.surveying.Unlock()
	d.mu.Lock()
	for address, endpoints := range removed {
		d.former[address] = append(d.former[address], endpoints...)
		for _, endpoint := range endpoints {
			d.pending[endpoint], d.unloaded[endpoint] = true, true
		}
	}
	tookEffect := live && len(d.unloaded) > 0
	if live {
		clear(d.unloaded)
	}
	d.mu.Unlock()
	if tookEffect {
		d.survey(ctx)
	}
}

func (d *drains) refresh(ctx context.Context) {
	d.surveying.Lock()
	defer d.surveying.Unlock()
	d.survey(ctx)
}

// survey leaves everything pending if HAProxy does not answer, as it may not in a reload.
func (d *drains) survey(ctx context.Context) {
	undrained, err := d.ask(ctx)
	if err != nil {
		d.log.DebugContext(ctx, "could not ask haproxy for its calls", "cause", err)
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.pending = undrained; d.inherited == nil {
		d.inherited = maps.Clone(undrained)
	}
	maps.Copy(d.pending, d.unloaded)
	drained := func(endpoint netip.AddrPort) bool { return !d.pending[endpoint] }
	maps.DeleteFunc(d.inherited, func(endpoint netip.AddrPort, _ bool) bool { return drained(endpoint) })
	for address, endpoints := range d.former {
		if d.former[address] = slices.DeleteFunc(endpoints, drained); len(d.former[address]) == 0 {
			delete(d.former, address)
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
	if d.inherited == nil || len(d.former[address]) > 0 {
		return true
	}
	if endpoint, err := netip.ParseAddrPort(address); err == nil {
		return d.pending[endpoint]
	}
	// No one knows which endpoints a name had under an earlier agent, but for their port.
	for endpoint := range d.inherited {
		if strings.HasSuffix(address, fmt.Sprint(":", endpoint.Port())) {
			return true
		}
	}
	return false
}

func (d *drains) watch(ctx context.Context, address string) <-chan struct{} {
	// An address that cannot be read was never served, and finds nothing pending.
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
	nudge(d.wake)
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
		rest(ctx, pause, wake)
	}
}

// nudge ends the current or next rest on a channel that has room for one.
func nudge(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func rest(ctx context.Context, pause time.Duration, wake <-chan struct{}) {
	select {
	case <-time.After(pause):
	case <-wake:
	case <-ctx.Done():
	}
}
