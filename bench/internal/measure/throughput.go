package measure

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ballast-lb/ballast/bench/internal/figure"
	"github.com/ballast-lb/ballast/bench/internal/rig"
)

const (
	throughputServices = 1000
	// loadTime is how long clients go on starting calls, in one sample of a rate.
	loadTime = 4 * time.Second
)

// throughput counts the upstream changes that end in SUCCESS, while each client waits for its own.
func (r *run) throughput(ctx context.Context) error {
	ring, err := r.lab.Backends(500)
	if err != nil {
		return err
	}
	brokers, urls, err := r.lab.Cluster(ctx)
	if err != nil {
		return err
	}
	clustered := side{name: "builtin, three brokers", start: rig.Serve("builtin", "BALLAST_NATS_URL="+urls)}
	alone := side{name: "builtin, one broker", start: builtinDriver.start}

	var steps []func() error
	rates := map[string]*figure.Figure{}
	for _, s := range []struct {
		side
		brokers []*rig.Process
	}{{alone, nil}, {clustered, brokers}, {caddy, nil}} {
		f, err := r.startFleet(ctx, s.side, ring, throughputServices, 3)
		if err != nil {
			return err
		}
		rate, cost := r.Figure(s.name, "requests/s"), r.Figure(s.name+", CPU", "ms a request")
		rates[s.name] = rate
		steps = append(steps, func() error { return changeAll(ctx, f, s.brokers, rate, cost) })
	}
	floors := map[string]*figure.Figure{}
	for _, s := range []struct {
		name, floor string
		start       func(context.Context, *rig.Lab) (*floor, error)
	}{{alone.name, "three bare writes, one broker", floorOnOne}, {clustered.name, "three bare writes, three brokers", floorOnThree}} {
		f, err := s.start(ctx, r.lab)
		if err != nil {
			return err
		}
		floors[s.name] = r.Figure(s.floor, "requests/s")
		steps = append(steps, func() error {
			_, rate, err := saturate(ctx, f.request)
			floors[s.name].Add(rate)
			return err
		})
	}
	if err := r.inTurn(steps...); err != nil {
		return err
	}
	for _, s := range []side{alone, clustered} {
		r.AtLeast(s.name+" / Caddy", figure.Ratio(rates[s.name], rates[caddy.name]), 30)
		r.AtLeast(s.name+" / three bare writes", figure.Ratio(rates[s.name], floors[s.name]), 0.5)
	}
	return nil
}

// changeAll takes one sample, and then checks that each service is served as it was left.
func changeAll(ctx context.Context, f *fleet, brokers []*rig.Process, rate, cost *figure.Figure) error {
	var finished int
	used, err := rig.CPUDuring(func() error {
		count, perSecond, err := saturate(ctx, func(ctx context.Context, client, turn int) error {
			return f.replace(ctx, serviceOf(client, turn), 1)
		})
		finished = count
		rate.Add(perSecond)
		return err
	}, append(brokers, f.proxy.Process)...)
	for i := 0; err == nil && i < throughputServices; i++ {
		err = f.confirm(ctx, i)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", rate.Name, err)
	}
	cost.Add(milliseconds(used) / float64(finished))
	return nil
}

// serviceOf gives each client services of its own, so no two requests can share the work of one change.
func serviceOf(client, turn int) int {
	own := (throughputServices - client + rig.Clients - 1) / rig.Clients
	return client + turn%own*rig.Clients
}

// saturate has each client make one call after another, and returns how many ended, and at what rate.
func saturate(ctx context.Context, call func(ctx context.Context, client, turn int) error) (count int, perSecond float64, err error) {
	var ended atomic.Int64
	clients, ctx := errgroup.WithContext(ctx)
	began := time.Now()
	for client := range rig.Clients {
		clients.Go(func() error {
			for turn := 0; time.Since(began) < loadTime && ctx.Err() == nil; turn++ {
				if err := call(ctx, client, turn); err != nil {
					return err
				}
				ended.Add(1)
			}
			return ctx.Err()
		})
	}
	err = clients.Wait()
	return int(ended.Load()), float64(ended.Load()) / time.Since(began).Seconds(), err
}
