package measure

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/rig"
)

// swaps replaces a service's upstreams one at a time, while clients call it over kept connections and another service
// has a WebSocket open. It runs once, because its targets are counts.
func (r *run) swaps(ctx context.Context) error {
	const services, swaps, clients = 1000, 500, 16
	ring, err := r.lab.Backends(swaps + 3)
	if err != nil {
		return err
	}
	f, err := r.startFleet(ctx, nginxDriver, ring, services, 3)
	if err != nil {
		return err
	}
	socket, err := rig.DialWebSocket(f.proxy.Addr, f.service(1).Path())
	if err != nil {
		return err
	}
	defer socket.Close()
	reloadsBefore, err := f.proxy.Reloads(ctx)
	if err != nil {
		return err
	}

	load := swapLoad{addr: f.proxy.Addr, path: f.service(0).Path(), ring: ring}
	loading, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	for range clients {
		running.Go(func() { load.call(loading) })
	}
	took := r.Figure("one swap, until its node has drained", "ms")
	for range swaps {
		began := time.Now()
		if err := f.replace(ctx, 0, 1); err != nil {
			return err
		}
		took.Add(milliseconds(time.Since(began)))
		load.removed.Add(1)
		if err := socket.Echo(); err != nil {
			return err
		}
	}
	stop()
	running.Wait()

	reloads, err := f.proxy.Reloads(ctx)
	r.Figure("calls during the swaps", "calls").Add(float64(load.calls.Load()))
	r.AtMost("reloads in 500 swaps", reloads-reloadsBefore, 0)
	r.AtMost("failed calls in 500 swaps", float64(load.failed.Load()), 0)
	return err
}

// swapLoad calls a service whose upstreams slide along a ring.
type swapLoad struct {
	addr, path string
	ring       []string
	// removed is how many of the ring's first nodes Ballast has said may be killed.
	removed, calls, failed atomic.Int64
}

// call makes one call after another until ctx ends. An answer from a node that may have been killed counts as a failure.
func (l *swapLoad) call(ctx context.Context) {
	for ctx.Err() == nil {
		conn, err := rig.Dial(l.addr)
		if err != nil {
			l.failed.Add(1)
			return
		}
		for err == nil && ctx.Err() == nil {
			living := l.ring[l.removed.Load():]
			var node string
			node, err = conn.Get(l.path)
			if l.calls.Add(1); err != nil || !slices.Contains(living, node) {
				l.failed.Add(1)
			}
		}
		_ = conn.Close()
	}
}
