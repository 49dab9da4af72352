package measure

import (
	"context"
	"math/rand/v2"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/figure"
	"github.com/ballast-lb/ballast/bench/internal/rig"
)

// footprint watches `ballast serve`, first empty and then with 10,000 services of 10 upstreams.
func (r *run) footprint(ctx context.Context) error {
	const services, upstreams = 10_000, 10
	ring, err := r.lab.Backends(500)
	if err != nil {
		return err
	}
	b, err := r.lab.Ballast(ctx, "serve")
	if err != nil {
		return err
	}
	empty, adding, filled := r.Figure("peak resident, empty", "MB"), r.Figure("time to add the services", "s"), r.Figure("peak resident while they are added", "MB")
	stopped, killed := r.Figure("ready after SIGTERM", "s"), r.Figure("ready after kill -9", "s")
	restarted, idle := r.Figure("peak resident after a restart", "MB"), r.Figure("CPU when idle", "% of a core")

	if err := rig.Sleep(ctx, 5*time.Second); err != nil {
		return err
	}
	if err := sampleMemory(empty, b.Process); err != nil {
		return err
	}
	f, began := newFleet(ring, services, upstreams), time.Now()
	if err := b.Add(ctx, f.services()); err != nil {
		return err
	}
	adding.Add(time.Since(began).Seconds())
	if err := sampleMemory(filled, b.Process); err != nil {
		return err
	}

	err = r.inTurn(
		func() error { return f.restart(ctx, b, syscall.SIGKILL, killed) },
		func() error { return f.restart(ctx, b, syscall.SIGTERM, stopped) },
		func() error { return sampleIdling(ctx, idle, b.Process) },
		func() error { return sampleMemory(restarted, b.Process) },
	)
	for i := 0; err == nil && i < services; i++ {
		err = f.confirm(ctx, i)
	}
	called := r.Figure("peak resident once every service has had calls", "MB")
	if err == nil {
		err = sampleMemory(called, b.Process)
	}
	r.AtMost("MB resident, empty", empty.Highest(), 60)
	r.AtMost("MB resident, 10000 services", max(filled.Highest(), restarted.Highest(), called.Highest()), 300)
	r.AtMost("seconds until ready", max(stopped.Median(), killed.Median()), 5)
	r.AtMost("% of a core when idle", idle.Median(), 2)
	return err
}

// restart times how long the fleet's Ballast takes to be ready, which means that it serves what it had and takes a change.
func (f *fleet) restart(ctx context.Context, b *rig.Ballast, signal syscall.Signal, ready *figure.Figure) error {
	b.Stop(signal)
	began := time.Now()
	if err := b.Start(ctx); err != nil {
		return err
	}
	ready.Add(time.Since(began).Seconds())
	f.proxy = b.Proxy
	kept, changed := rand.IntN(len(f.starts)), rand.IntN(len(f.starts))
	if err := f.confirm(ctx, kept); err != nil {
		return err
	}
	if err := f.replace(ctx, changed, 1); err != nil {
		return err
	}
	return f.confirm(ctx, changed)
}

func sampleMemory(to *figure.Figure, process *rig.Process) error {
	peak, err := process.PeakResidentMB()
	to.Add(peak)
	return err
}

func sampleIdling(ctx context.Context, to *figure.Figure, process *rig.Process) error {
	// The window holds a whole number of most timers' periods.
	const settling, window = 3 * time.Second, 10 * time.Second
	if err := rig.Sleep(ctx, settling); err != nil {
		return err
	}
	used, err := rig.CPUDuring(func() error { return rig.Sleep(ctx, window) }, process)
	to.Add(100 * used.Seconds() / window.Seconds())
	return err
}
