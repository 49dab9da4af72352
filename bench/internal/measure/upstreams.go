package measure

import (
	"context"
	"fmt"
	"time"

	"github.com/ballast-lb/ballast/bench/internal/figure"
)

// upstreams times a change to a large service until SUCCESS. The calls that then find
// the new upstream among so many are not timed.
func (r *run) upstreams(ctx context.Context) error {
	const small, large = 100, 1000
	ring, err := r.lab.Backends(2 * large)
	if err != nil {
		return err
	}
	for _, c := range []struct {
		side
		change   string
		replaced func(upstreams int) int
	}{
		{builtinDriver, "one replaced", func(int) int { return 1 }},
		{builtinDriver, "all replaced", func(upstreams int) int { return upstreams }},
		{haproxyDriver, "one replaced", func(int) int { return 1 }},
	} {
		var steps []func() error
		times := map[int]*figure.Figure{}
		for _, upstreams := range []int{small, large} {
			f, err := r.startFleet(ctx, c.side, ring, 1, upstreams)
			if err != nil {
				return err
			}
			times[upstreams] = r.Figure(fmt.Sprintf("%s, %d upstreams, %s", c.name, upstreams, c.change), "ms")
			steps = append(steps, func() error {
				return sampleChanges(times[upstreams], func() (time.Duration, error) {
					began := time.Now()
					if err := f.replace(ctx, 0, c.replaced(upstreams)); err != nil {
						return 0, err
					}
					took := time.Since(began)
					return took, f.confirm(ctx, 0)
				})
			})
		}
		if err := r.inTurn(steps...); err != nil {
			return err
		}
		r.AtMost(fmt.Sprintf("%s, %s, %d upstreams / %d", c.name, c.change, large, small), figure.Ratio(times[large], times[small]), 10)
	}
	return nil
}
