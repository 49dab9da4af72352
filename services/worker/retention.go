package worker

import (
	"context"
	"log/slog"
	"time"

	"github.com/ballast-lb/ballast/services/internal/store"
)

const (
	sweepEvery = 10 * time.Minute
	// sparedFor is how long a request is kept however many follow it.
	sparedFor = 24 * time.Hour
)

// janitor removes the oldest finished requests.
type janitor struct {
	store      *store.Store
	keepFor    time.Duration
	perService int

	// finishedBelow is the checkpoint as of the sweep before. Going no further
	// spares unfinished requests, and leaves time to poll an old one that has just ended.
	finishedBelow uint64
	// countedBelow is how far sweeps have looked for services with too many results.
	countedBelow uint64
}

func (j *janitor) run(ctx context.Context, log *slog.Logger) {
	for {
		if err := j.sweep(ctx, time.Now()); err != nil && ctx.Err() == nil {
			log.Warn("cannot remove old requests; will try again", "cause", err)
		}
		select {
		case <-time.After(sweepEvery):
		case <-ctx.Done():
			return
		}
	}
}

func (j *janitor) sweep(ctx context.Context, now time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, sweepEvery)
	defer cancel()
	checkpoint, err := j.store.Requests.Checkpoint(ctx)
	if err != nil {
		return err
	}
	finishedBelow := j.finishedBelow
	if j.finishedBelow = checkpoint.Resume; finishedBelow == 0 {
		return nil
	}

	expiredBelow, err := j.store.History.SequenceAt(ctx, now.Add(-j.keepFor))
	if err == nil {
		err = j.store.History.DeleteBefore(ctx, min(expiredBelow, finishedBelow))
	}
	if err != nil {
		return err
	}
	oldBelow, err := j.store.History.SequenceAt(ctx, now.Add(-sparedFor))
	if err != nil {
		return err
	}
	return j.trim(ctx, min(oldBelow, finishedBelow))
}

// trim leaves each service only its newest results among those below a sequence.
// It looks only at the services that have had a result since it last did.
func (j *janitor) trim(ctx context.Context, before uint64) error {
	services := map[string]bool{}
	next := j.countedBelow
	err := j.store.History.WalkResults(ctx, "", j.countedBelow, before, func(result store.ResultRef, _ uint64) (bool, error) {
		services[result.Service], next = true, result.Sequence+1
		return true, nil
	})
	for service := range services {
		if err != nil {
			break
		}
		err = j.store.History.WalkResults(ctx, service, 1, before, func(result store.ResultRef, later uint64) (bool, error) {
			if later < uint64(j.perService) {
				return false, nil
			}
			return true, j.store.History.Delete(ctx, result)
		})
	}
	if err == nil {
		j.countedBelow = next
	}
	return err
}
