package worker

import (
	"context"
	"log/slog"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/services/internal/store"
)

const (
	sweepEvery = 10 * time.Minute
	// minRetention is how long a request is kept, however many newer ones its service has.
	minRetention = 24 * time.Hour
)

// sweepInterval is shorter than usual only for a retention that is short too.
func sweepInterval(keepFor time.Duration) time.Duration {
	return min(sweepEvery, max(keepFor/2, 100*time.Millisecond))
}

// retention removes the oldest finished requests.
type retention struct {
	store      *store.Store
	keepFor    time.Duration
	perService int

	// finishedBelow is the checkpoint at the previous sweep. Nothing above it is removed. That protects
	// unfinished requests, and gives callers time to poll an old request that has just finished.
	finishedBelow uint64
	// countedBelow is how far sweeps have looked for services with too many results.
	countedBelow uint64
}

func (r *retention) run(ctx context.Context, log *slog.Logger) error {
	for {
		if err := r.sweep(ctx, time.Now()); err != nil && ctx.Err() == nil {
			log.Warn("cannot remove old requests; will try again", "cause", err)
		}
		if err := backoff.Sleep(ctx, sweepInterval(r.keepFor)); err != nil {
			return err
		}
	}
}

func (r *retention) sweep(ctx context.Context, now time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, sweepEvery)
	defer cancel()
	checkpoint, err := r.store.Requests.Checkpoint(ctx)
	if err != nil {
		return err
	}
	finishedBelow := r.finishedBelow
	r.finishedBelow = checkpoint.Resume
	if finishedBelow == 0 {
		return nil
	}

	expiredBelow, err := r.store.History.SequenceAt(ctx, now.Add(-r.keepFor))
	if err == nil {
		err = r.store.History.DeleteBefore(ctx, min(expiredBelow, finishedBelow))
	}
	if err != nil {
		return err
	}
	oldBelow, err := r.store.History.SequenceAt(ctx, now.Add(-minRetention))
	if err != nil {
		return err
	}
	return r.trim(ctx, min(oldBelow, finishedBelow))
}

// trim leaves each service only its newest results among those below a sequence.
// It looks only at the services that have had a result since it last did.
func (r *retention) trim(ctx context.Context, before uint64) error {
	services := map[string]bool{}
	next := r.countedBelow
	err := r.store.History.WalkResults(ctx, "", r.countedBelow, before, func(result store.ResultRef, _ uint64) (bool, error) {
		services[result.Service], next = true, result.Sequence+1
		return true, nil
	})
	for service := range services {
		if err != nil {
			break
		}
		err = r.store.History.WalkResults(ctx, service, 1, before, func(result store.ResultRef, later uint64) (bool, error) {
			if later < uint64(r.perService) {
				return false, nil
			}
			return true, r.store.History.Delete(ctx, result)
		})
	}
	if err == nil {
		r.countedBelow = next
	}
	return err
}
