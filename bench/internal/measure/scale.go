package measure

import (
	"context"
	"encoding/json"
	"fmt"
	"syscall"
	"time"
)

// scale restarts `ballast serve` with 100,000 services of 3 upstreams, and then reads them all.
func (r *run) scale(ctx context.Context) error {
	const services, upstreams = 100_000, 3
	ring, err := r.lab.Backends(500)
	if err != nil {
		return err
	}
	b, err := r.lab.Ballast(ctx, "serve")
	if err != nil {
		return err
	}
	adding, ready, reading := r.Figure("time to add the services", "s"), r.Figure("ready after SIGTERM", "s"), r.Figure("time of GET /state", "s")
	restarted, read := r.Figure("peak resident after a restart", "MB"), r.Figure("peak resident after GET /state", "MB")

	f, began := newFleet(ring, services, upstreams), time.Now()
	if err := b.Add(ctx, f.services()); err != nil {
		return err
	}
	adding.Add(time.Since(began).Seconds())

	readAll := func() error {
		began := time.Now()
		state, err := b.State(ctx)
		if err != nil {
			return err
		}
		reading.Add(time.Since(began).Seconds())
		var listed []struct{}
		if err = json.Unmarshal(state, &listed); err == nil && len(listed) != services {
			err = fmt.Errorf("GET /state lists %d services of %d", len(listed), services)
		}
		return err
	}
	err = r.inTurn(
		func() error { return f.restart(ctx, b, syscall.SIGTERM, ready) },
		func() error { return sampleMemory(restarted, b.Process) },
		readAll,
		func() error { return sampleMemory(read, b.Process) },
	)
	r.AtMost("seconds until ready, 100000 services", ready.Median(), 8)
	r.AtMost("MB resident after GET /state, 100000 services", read.Highest(), 1000)
	return err
}
