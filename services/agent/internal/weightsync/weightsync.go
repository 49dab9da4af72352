// Package weightsync connects a driver to health-stats: outcomes go out, and weights come in.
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

// Run publishes the driver's outcomes and hands it weights, for one session of
// the store. It always returns an error, which is ctx's once that has ended.
// No two agents may share a clientName, or health-stats would hear them as one.
// Each period, showAge is given the age of the oldest weights in use.
func Run(ctx context.Context, s *store.Store, clientName string, d driver.Adaptive, showAge func(seconds float64)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer showAge(0)
	fresh := newFreshness()
	// Stored weights are not worth a read: those of a service in use come again within a second.
	err := s.Bus.SubscribeWeights(ctx, events.WeightsPrefix+"*", func(weights events.Weights) {
		d.Follow(weights.ServiceID, weights, 0)
		fresh.weighed(time.Now(), weights.ServiceID)
	})
	if err != nil {
		return err
	}

	// What piled up between sessions would pass for one period's calls.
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
			// A summary that the server cannot take is no reason to end the agent's session.
			if err := s.Bus.SendOutcomes(clientName, serviceID, summary); err != nil && !errors.Is(err, jskv.ErrTooLarge) {
				return fmt.Errorf("publish outcomes: %w", err)
			}
		}
		showAge(fresh.oldest(now).Seconds())
	}
}
