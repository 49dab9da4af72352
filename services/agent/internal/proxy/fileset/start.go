package fileset

import (
	"context"
	"errors"
	"slices"

	"github.com/ballast-lb/ballast/internal/platform/handover"
	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// Start makes the proxy serve as many of the services as it accepts, and removes the agent's other files. filesFor
// returns the whole configuration for a subset of the services. The services that are left out are added to
// refused.
func (s *Set) Start(ctx context.Context, ids []string, filesFor func(ids []string) Edit, refused map[string]error) error {
	defer s.displaced.dropUnowned()
	check := func(ids []string) error {
		edit := filesFor(ids)
		changes, err := s.planReplace(edit)
		if err != nil {
			return err
		}
		undo, err := s.stage(ctx, edit, changes, false)
		return errors.Join(err, restore(s.staged, undo))
	}
	load := func(ids []string) error {
		edit := filesFor(ids)
		changes, err := s.planReplace(edit)
		if err == nil {
			err = s.transact(ctx, edit, changes, driver.Change{})
		}
		if err == nil {
			s.record(edit)
		}
		return err
	}

	err := load(ids)
	if failedToReload(err) {
		// Retry once. The search below removes routes for a moment, which would fail calls on an adopted proxy.
		err = load(ids)
	}
	if handover.From(ctx).MustServeAll() {
		return err
	}
	if err != nil && !failedToReload(err) {
		ids, err = findAccepted(ctx, ids, check, refused)
		if err == nil {
			err = load(ids)
		}
	}
	// Some faults, such as a port in use, show only in a reload. Searching by reloads removes routes for a moment,
	// so it is never done to an attached proxy.
	if failedToReload(err) && s.staged != s.live && len(ids) > 0 {
		_, err = findAccepted(ctx, ids, load, refused)
	}
	return err
}

// planReplace returns the changes that leave the edit's files and no others.
func (s *Set) planReplace(edit Edit) (delta, error) {
	clear(s.byOwner)
	clear(s.ownerOf)
	changes, err := s.plan(edit)
	if err != nil {
		return nil, err
	}
	for _, f := range []*folder{s.staged, s.live} {
		for name := range f.files {
			if changes[name] == nil {
				changes[name] = nil
			}
		}
	}
	return changes, nil
}

func failedToReload(err error) bool {
	refusal, ok := errors.AsType[*driver.Error](err)
	return ok && refusal.Step == driver.StepReload
}

// findAccepted bisects ids, and returns those that try accepts together, which are those of its last success. It
// fails if try also fails with no services.
func findAccepted(ctx context.Context, ids []string, try func(ids []string) error, refused map[string]error) ([]string, error) {
	if err := try(nil); err != nil {
		return nil, err
	}
	var accepted []string
	for queue := [][]string{ids}; len(queue) > 0 && ctx.Err() == nil; {
		batch := queue[0]
		queue = queue[1:]
		if len(batch) == 0 {
			continue
		}
		err := try(slices.Concat(accepted, batch))
		faulty := -1
		if refusal, ok := errors.AsType[*driver.Error](err); ok {
			faulty = slices.Index(batch, refusal.ServiceID)
		}
		switch {
		case err == nil:
			accepted = append(accepted, batch...)
		case len(batch) == 1:
			refused[batch[0]] = err
		case faulty >= 0:
			refused[batch[faulty]] = err
			queue = append(queue, slices.Concat(batch[:faulty], batch[faulty+1:]))
		default:
			queue = append(queue, batch[:len(batch)/2], batch[len(batch)/2:])
		}
	}
	return accepted, ctx.Err()
}
