package fileset

import (
	"context"
	"errors"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// ApplyDirectly makes an edit without a reload: takeEffect makes the same change in the running proxy. It reads no
// other file, so with skipCheck its cost does not depend on the number of files. Its error is a [*driver.Error],
// and leaves the files as they were.
func (s *Set) ApplyDirectly(ctx context.Context, edit Edit, skipCheck bool, takeEffect func() error) error {
	changes, err := s.plan(edit)
	if err != nil {
		return err
	}
	unstage, err := s.stage(ctx, edit, changes, skipCheck || len(changes) == 0)
	if err != nil {
		return err
	}
	unswap, err := s.live.update(changes)
	if err == nil {
		err = takeEffect()
	}
	if err != nil {
		return blame(driver.StepReload, edit, errors.Join(err, restore(s.live, unswap), restore(s.staged, unstage)))
	}
	s.record(edit)
	return nil
}
