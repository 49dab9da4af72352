// Package weightsync connects a driver to health-stats: it publishes outcomes, and receives weights.
package weightsync

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
	"github.com/ballast-lb/ballast/services/internal/jskv"
	"github.com/ballast-lb/ballast/services/internal/store"
)

// Run publishes the driver's outcomes and gives it weights, for one session of the store. It always returns an
// error, which is ctx's once that has ended. clientName must be unique, or health-stats would count two agents as
// one. Each period, setAge gets the age of the oldest weights in use.
func Run(ctx context.Context, s *store.Store, clientName string, d driver.Adaptive, setAge func(seconds float64)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer setAge(0)
	fresh := newFreshness()
	// Stored weights are not read, because those of a service in use are published again within a second.
	err := s.Bus.SubscribeWeights(ctx, events.WeightsPrefix+"*", func(weights events.Weights) {
		d.Follow(weights.ServiceID, weights, 0)
		fresh.updated(time.Now(), weights.ServiceID)
	})
	if err != nil {
		return err
	}

	// Discard the outcomes from between sessions, which would be counted as one period's calls.
	d.Outcomes()
	period := time.NewTicker(health.Period)
	defer period.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-period.C:
		}
		now := time.Now()
		for serviceID, summary := range d.Outcomes() {
			// A service with no nodes gets no weights.
			if len(summary.Nodes) > 0 {
				fresh.called(now, serviceID)
			}
			// A summary that is too large for the server must not end the session.
			if err := s.Bus.SendOutcomes(clientName, serviceID, summary); err != nil && !errors.Is(err, jskv.ErrTooLarge) {
				return fmt.Errorf("publish outcomes: %w", err)
			}
		}
		setAge(fresh.oldest(now).Seconds())
	}
}
