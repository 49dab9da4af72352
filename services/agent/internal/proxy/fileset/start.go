package fileset

import (
	"context"
	"errors"
	"slices"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// Start makes the proxy serve as many of the services as it will take, and
// removes every other file of the agent's. The whole configuration for some of
// the services comes from filesFor. Those left out are added to refused.
func (s *Set) Start(ctx context.Context, ids []string, filesFor func(ids []string) Edit, refused map[string]error) error {
	check := func(ids []string) error {
		edit := filesFor(ids)
		changes, err := s.planAfresh(edit)
		if err != nil {
			return err
		}
		undo, err := s.stage(ctx, edit, changes, false)
		return errors.Join(err, restore(s.staged, undo))
	}
	load := func(ids []string) error {
		edit := filesFor(ids)
		changes, err := s.planAfresh(edit)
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
		// A passing fault must not start the search below, which an adopted proxy's calls would feel.
		err = load(ids)
	}
	if err != nil && !failedToReload(err) {
		if ids, err = admit(ctx, ids, check, refused); err == nil {
			err = load(ids)
		}
	}
	// Only loading shows some faults, such as a port in use. Looking for them
	// takes routes away for a moment, which someone else's proxy must not suffer.
	if failedToReload(err) && s.staged != s.live && len(ids) > 0 {
		_, err = admit(ctx, ids, load, refused)
	}
	return err
}

// planAfresh returns the changes that leave the edit's files and no others.
func (s *Set) planAfresh(edit Edit) (delta, error) {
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

// admit returns the ids that try accepts together, which are those of its last
// success. It fails if the fault is no service's.
func admit(ctx context.Context, ids []string, try func(ids []string) error, refused map[string]error) ([]string, error) {
	if err := try(nil); err != nil {
		return nil, err
	}
	var admitted []string
	for queue := [][]string{ids}; len(queue) > 0 && ctx.Err() == nil; {
		batch := queue[0]
		queue = queue[1:]
		if len(batch) == 0 {
			continue
		}
		err := try(slices.Concat(admitted, batch))
		guilty := -1
		if refusal, ok := errors.AsType[*driver.Error](err); ok {
			guilty = slices.Index(batch, refusal.ServiceID)
		}
		switch {
		case err == nil:
			admitted = append(admitted, batch...)
		case len(batch) == 1:
			refused[batch[0]] = err
		case guilty >= 0:
			refused[batch[guilty]] = err
			queue = append(queue, slices.Concat(batch[:guilty], batch[guilty+1:]))
		default:
			queue = append(queue, batch[:len(batch)/2], batch[len(batch)/2:])
		}
	}
	return admitted, ctx.Err()
}
