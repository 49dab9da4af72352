// Package fileset changes a proxy's configuration files all at once or not at
// all: it stages them, has them checked, swaps them in and has them loaded.
package fileset

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// The folders of a proxy that the agent runs, inside [Config.Dir].
const (
	StagedDir = "staged"
	LiveDir   = "live"
)

// RepairInterval is how often a driver calls [Set.Repair], unless it is told otherwise.
const RepairInterval = 5 * time.Second

// Shared owns the files that belong to no one service. No service has this id.
const Shared = ""

// Files is content by file name. A name is relative to the folder.
type Files map[string]string

// Edit gives each owner, which is a service id or [Shared], all its files. Nil leaves it none.
type Edit map[string]Files

// Proxy is the program that reads the files.
type Proxy interface {
	// Check judges the staged files.
	Check(ctx context.Context) error
	// Reload puts the live files into effect.
	Reload(ctx context.Context) error
}

// ErrUnsettled marks a failed reload that may have taken effect, or may yet.
// The set then reloads the old files too.
var ErrUnsettled = errors.New("the reload's outcome is unknown")

// Config says where the files go.
type Config struct {
	// Dir is the driver's own folder.
	Dir string
	// Root, if set, is the folder of a proxy that someone else runs. Its check
	// reads no other place, so files are staged there, and put back if it fails.
	Root string
	// OnReload, if set, is told how each reload ended.
	OnReload func(error)
}

// Set is the files of one proxy. Its methods must be called one at a time.
type Set struct {
	proxy    Proxy
	onReload func(error)
	log      *slog.Logger
	// Between calls staged and live hold the same files. They may be one folder.
	staged, live *folder
	// byOwner and ownerOf describe the live files, except those of an earlier run until Start has succeeded.
	byOwner Edit
	ownerOf map[string]string
	stale   bool
	// drifted is set while the proxy may be running files that no change asked for. It implies stale.
	drifted bool
}

// Open finds the files that an earlier run left. Call [Set.Start] next.
func Open(cfg Config, proxy Proxy, log *slog.Logger) (*Set, error) {
	s := &Set{proxy: proxy, onReload: cfg.OnReload, log: log, byOwner: Edit{}, ownerOf: map[string]string{}}
	var err error
	if cfg.Root != "" {
		s.live, err = openFolder(cfg.Root, filepath.Join(cfg.Dir, "files.ledger"), false)
		s.staged = s.live
		return s, err
	}
	live, staged := filepath.Join(cfg.Dir, LiveDir), filepath.Join(cfg.Dir, StagedDir)
	if s.live, err = openFolder(live, live+".ledger", true); err != nil {
		return nil, err
	}
	s.staged, err = openFolder(staged, staged+".ledger", true)
	return s, err
}

// Stale reports whether the files hold something that the proxy may not have loaded.
func (s *Set) Stale() bool { return s.stale }

// Warnings returns a changed service's own warnings, with one more if the change is not live.
func (s *Set) Warnings(own []driver.Warning) []driver.Warning {
	if s.stale {
		return append(slices.Clone(own), driver.NotReloaded)
	}
	return slices.Clone(own)
}

// Path returns where a live file is.
func (s *Set) Path(name string) string { return s.live.path(name) }

// Files returns an owner's live files, by path.
func (s *Set) Files(owner string) map[string]string {
	files := map[string]string{}
	for name, content := range s.byOwner[owner] {
		files[s.Path(name)] = content
	}
	return files
}

// Apply makes the edit as the change's flags ask. Its error is a [*driver.Error],
// and leaves the files as they were.
func (s *Set) Apply(ctx context.Context, edit Edit, flags driver.Change) error {
	changes, err := s.plan(edit)
	if err != nil {
		return err
	}
	if len(changes) > 0 || flags.ForceReload || s.stale && !flags.SkipReload {
		if err := s.transact(ctx, edit, changes, flags); err != nil {
			return err
		}
	}
	s.record(edit)
	return nil
}

// Repair puts right the files that were edited or removed by hand. It then
// reloads, since whoever edited them may have done so. A reload that is still
// owed, from an earlier repair or the undoing of a change, is tried again.
func (s *Set) Repair(ctx context.Context) error {
	if err := s.repairFiles(true); err != nil || !s.drifted {
		return err
	}
	return s.Apply(ctx, nil, driver.Change{})
}

// plan returns the changes that the edit amounts to.
func (s *Set) plan(edit Edit) (delta, error) {
	changes, claimed := delta{}, map[string]string{}
	for owner, files := range edit {
		for name, content := range files {
			rival, taken := claimed[name]
			if holder, held := s.ownerOf[name]; held && !taken {
				_, edited := edit[holder]
				rival, taken = holder, !edited
			}
			if taken {
				return nil, &driver.Error{Step: driver.StepRender, ServiceID: owner, Err: fmt.Errorf("the file %s belongs to the service %q", name, rival)}
			}
			claimed[name] = owner
			if old, ok := s.byOwner[owner][name]; !ok || old != content {
				changes[name] = &content
			}
		}
	}
	for owner := range edit {
		for name := range s.byOwner[owner] {
			if _, kept := claimed[name]; !kept {
				changes[name] = nil
			}
		}
	}
	return changes, nil
}

func (s *Set) record(edit Edit) {
	for owner := range edit {
		for name := range s.byOwner[owner] {
			delete(s.ownerOf, name)
		}
		delete(s.byOwner, owner)
	}
	for owner, files := range edit {
		for name := range files {
			s.ownerOf[name] = owner
			s.byOwner[owner] = files
		}
	}
}

func (s *Set) transact(ctx context.Context, edit Edit, changes delta, flags driver.Change) error {
	// The proxy reads every file, so a stray edit anywhere would go live with this change.
	if err := s.repairFiles(!flags.SkipCheck); err != nil {
		return &driver.Error{Step: driver.StepRender, Err: err}
	}
	unstage, refusal := s.stage(ctx, edit, changes, flags.SkipCheck)
	if refusal != nil {
		return refusal
	}
	unswap, err := s.live.update(changes)
	if err == nil && !flags.SkipReload {
		err = s.reload(ctx)
	}
	if err == nil {
		s.stale, s.drifted = flags.SkipReload, s.drifted && flags.SkipReload
		return nil
	}
	err = errors.Join(err, restore(s.live, unswap), restore(s.staged, unstage))
	if errors.Is(err, ErrUnsettled) {
		s.drifted = s.reload(context.WithoutCancel(ctx)) != nil
		s.stale = s.drifted
	}
	return blame(driver.StepReload, edit, err)
}

func (s *Set) reload(ctx context.Context) error {
	err := s.proxy.Reload(ctx)
	if s.onReload != nil {
		s.onReload(err)
	}
	return err
}

// stage writes and checks the changes, and returns those that take them back.
func (s *Set) stage(ctx context.Context, edit Edit, changes delta, skipCheck bool) (delta, error) {
	step := driver.StepRender
	undo, err := s.staged.update(changes)
	if err == nil && !skipCheck {
		step, err = driver.StepCheck, s.proxy.Check(ctx)
	}
	if err != nil {
		return nil, blame(step, edit, errors.Join(err, restore(s.staged, undo)))
	}
	return undo, nil
}

func restore(f *folder, undo delta) error {
	if _, err := f.update(undo); err != nil {
		return fmt.Errorf("the old files could not be put back: %w", err)
	}
	return nil
}

// repairFiles can leave out the staged files, which only a check reads.
func (s *Set) repairFiles(stagedToo bool) error {
	repaired, err := s.live.repair()
	if len(repaired) > 0 {
		s.stale, s.drifted = true, true
		s.log.Warn("restored proxy files that were edited or removed", "count", len(repaired), "example", repaired[0])
	}
	if err == nil && stagedToo && s.staged != s.live {
		_, err = s.staged.repair()
	}
	return err
}

// blame names the edited service whose file the error mentions first. Warnings do not count.
func blame(step driver.Step, edit Edit, err error) error {
	for line := range strings.Lines(err.Error()) {
		if strings.Contains(strings.ToLower(line), "[warn") {
			continue
		}
		for owner, files := range edit {
			for name := range files {
				if owner != Shared && mentions(line, name) {
					return &driver.Error{Step: step, ServiceID: owner, Err: err}
				}
			}
		}
	}
	return &driver.Error{Step: step, Err: err}
}

// mentions reports whether the line has a path that ends in name.
func mentions(line, name string) bool {
	_, after, found := strings.Cut(line, "/"+name)
	return found && (after == "" || strings.ContainsAny(after[:1], ":\"' ])\n"))
}
