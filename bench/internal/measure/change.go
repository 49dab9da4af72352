package measure

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/figure"
)

// change times the swap of one of a service's three upstreams, from the call to the API until the new one has answered.
func (r *run) change(ctx context.Context) error {
	ring, err := r.lab.Backends(500)
	if err != nil {
		return err
	}
	type subject struct {
		side
		services int
	}
	times := map[string]*figure.Figure{}
	at := func(s side, services int) *figure.Figure { return times[fmt.Sprint(s.name, services)] }
	var steps []func() error
	for _, s := range []subject{
		{builtinDriver, 10},
		{builtinDriver, 1000},
		{builtinDriver, 10_000},
		{haproxyDriver, 10},
		{haproxyDriver, 1000},
		{haproxyDriver, 10_000},
		{bareHAProxy, 1000},
		{nginxDriver, 10},
		{nginxDriver, 1000},
		{nginxDriver, 10_000},
		{bareNginx, 1000},
		{bareReload, 1000},
		{caddy, 10},
		{caddy, 1000},
	} {
		f, err := r.startFleet(ctx, s.side, ring, s.services, 3)
		if err != nil {
			return err
		}
		taken := r.Figure(fmt.Sprintf("%s, %d services", s.name, s.services), "ms")
		times[fmt.Sprint(s.name, s.services)] = taken
		steps = append(steps, func() error {
			return sampleChanges(taken, func() (time.Duration, error) {
				i, began := rand.IntN(s.services), time.Now()
				err := f.replace(ctx, i, 1)
				if err == nil {
					err = f.confirm(ctx, i)
				}
				return time.Since(began), err
			})
		})
	}
	if err := r.inTurn(steps...); err != nil {
		return err
	}
	r.AtMost("builtin / Caddy, 1000 services", figure.Ratio(at(builtinDriver, 1000), at(caddy, 1000)), 0.1)
	r.AtMost("haproxy / Caddy, 1000 services", figure.Ratio(at(haproxyDriver, 1000), at(caddy, 1000)), 0.2)
	r.AtMost("nginx / Caddy, 1000 services", figure.Ratio(at(nginxDriver, 1000), at(caddy, 1000)), 0.2)
	r.AtMost("nginx / haproxy, 1000 services", figure.Ratio(at(nginxDriver, 1000), at(haproxyDriver, 1000)), 2)
	for _, s := range []side{builtinDriver, haproxyDriver, nginxDriver} {
		r.AtMost(s.name+", 10000 services / 10", figure.Ratio(at(s, 10_000), at(s, 10)), 1.5)
	}
	return nil
}

// sampleChanges adds the median time of a series of changes: a hundred, or as many as fit in a second, but at least five.
func sampleChanges(to *figure.Figure, change func() (time.Duration, error)) error {
	var times []float64
	for began := time.Now(); len(times) < 5 || len(times) < 100 && time.Since(began) < time.Second; {
		took, err := change()
		if err != nil {
			return fmt.Errorf("%s: %w", to.Name, err)
		}
		times = append(times, milliseconds(took))
	}
	to.Add(figure.Median(times))
	return nil
}
