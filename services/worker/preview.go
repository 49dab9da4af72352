package worker

import (
	"context"
	"time"

	"github.com/ballast-lb/ballast/internal/request/plan"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// preview asks the machine what a request would do.
func (t *term) preview(ctx context.Context, request record.Request) (plan.Plan, error) {
	found, err := newScout(t.store).agentsFor(ctx, &request)
	if err != nil {
		return plan.Plan{}, err
	}
	answer := make(chan plan.Plan, 1)
	t.post(ctx, func() {
		for _, presence := range found {
			t.onPresence(presence)
		}
		answer <- t.machine.Preview(time.Now(), request)
	})
	select {
	case preview := <-answer:
		return preview, nil
	case <-ctx.Done():
		return plan.Plan{}, ctx.Err()
	}
}
