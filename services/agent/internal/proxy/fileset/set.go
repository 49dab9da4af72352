// Package fileset changes a proxy's configuration files atomically: it stages them, has the proxy check them, makes
// them live and reloads. If a step fails, it restores the old files.
package fileset

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// The folders of a proxy that the agent runs, inside [Config.Dir].
const (
	StagedDir = "staged"
	LiveDir   = "live"
)

// Shared owns the files that belong to no one service. No service has this id.
const Shared = ""

// Files is content by file name. A name is relative to the folder.
type Files map[string]string

// Edit holds the complete new files of each owner, which is a service id or [Shared]. Nil removes them all.
type Edit map[string]Files

// Proxy is the program that reads the files.
type Proxy interface {
	// Check validates the staged files.
	Check(ctx context.Context) error
	// Reload puts the live files into effect.
	Reload(ctx context.Context) error
}

// ErrReloadUncertain marks a failed reload that may have taken effect, or still may. The set then restores the old
// files and reloads again.
var ErrReloadUncertain = errors.New("the reload's outcome is unknown")

// Config says where the files go.
type Config struct {
	// Dir is the driver's own folder.
	Dir string
	// Root, if set, is the folder of an attached proxy. Its check reads no other folder, so files are staged there,
	// and restored if the check fails.
	Root string
	// OnReload, if set, is called with the result of each reload.
	OnReload func(error)
}

// Set is the files of one proxy. Its methods must be called one at a time.
type Set struct {
	proxy    Proxy
	onReload func(error)
	log      *slog.Logger
	// Between calls staged and live hold the same files. They may be one folder.
	staged, live *folder
	// byOwner and ownerOf describe the live files. They omit the files of an earlier run.
	byOwner Edit
	ownerOf map[string]string
	// displaced is nil unless the proxy is attached, since no other folder has foreign files.
	displaced *displaced
	stale     bool
	// drifted is set while the proxy may be running files that no change asked for. It implies stale.
	drifted bool
	// loaded is what an earlier agent left in the file at loadedPath, until the files or the proxy change.
	loaded, loadedPath string
}

// Open finds the files that an earlier run left, from the manifests, whose names end in .ledger. Call [Set.Start] next.
func Open(cfg Config, proxy Proxy, log *slog.Logger) (*Set, error) {
	s := &Set{proxy: proxy, onReload: cfg.OnReload, log: log, byOwner: Edit{}, ownerOf: map[string]string{}}
	s.readLoaded(cfg.Dir)
	var err error
	if cfg.Root != "" {
		s.live, err = openFolder(cfg.Root, filepath.Join(cfg.Dir, "files.ledger"), false)
		if err != nil {
			return nil, err
		}
		s.staged = s.live
		s.displaced, err = openDisplaced(filepath.Join(cfg.Dir, "displaced"), s.live)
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

// HasForeign reports whether any of these files would replace one that the agent did not write.
func (s *Set) HasForeign(files Files) bool {
	for name := range files {
		if s.live.isForeign(name) {
			return true
		}
	}
	return false
}

// Recognize lets the next edits take over the foreign files that have the directives of these originals.
func (s *Set) Recognize(originals Files) { s.live.originals = originals }

// PutsBack returns the services for which a change may put back files that were taken over.
func (s *Set) PutsBack(change driver.Change) []string { return s.displaced.owners(change.Generations) }

// Apply makes the edit as the change's flags ask. Its error is a [*driver.Error],
// and leaves the files as they were.
func (s *Set) Apply(ctx context.Context, edit Edit, flags driver.Change) error {
	changes, err := s.plan(edit)
	if err != nil {
		return err
	}
	returned, err := s.displaced.prepare(edit, changes, flags.Generations)
	defer s.displaced.dropUnowned()
	if err != nil {
		return &driver.Error{Step: driver.StepRender, Err: err}
	}
	if len(changes) > 0 || flags.ForceReload || s.stale && !flags.SkipReload {
		if err := s.transact(ctx, edit, changes, flags); err != nil {
			return err
		}
	}
	s.record(edit)
	if err := s.displaced.settle(returned, flags.Generations); err != nil {
		s.log.Warn("cannot give up a file that was put back, so the next start would remove it", "cause", err)
	}
	return nil
}

// Repair restores the files that were edited or removed by hand. It then reloads, since the proxy may have loaded
// the edit. It also retries a reload that failed in an earlier repair or rollback.
func (s *Set) Repair(ctx context.Context) error {
	if err := s.repairFiles(true); err != nil || !s.drifted {
		return err
	}
	return s.Apply(ctx, nil, driver.Change{})
}

// plan returns the files that the edit changes.
func (s *Set) plan(edit Edit) (delta, error) {
	changes, claimed := delta{}, map[string]string{}
	for owner, files := range edit {
		for name, content := range files {
			other, taken := claimed[name]
			if current, held := s.ownerOf[name]; held && !taken {
				_, edited := edit[current]
				other, taken = current, !edited
			}
			if taken {
				return nil, &driver.Error{Step: driver.StepRender, ServiceID: owner, Err: fmt.Errorf("the file %s belongs to the service %q", name, other)}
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
	clear(s.live.takenOver)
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
	// The proxy reads every file, so a manual edit to any of them would go live with this change.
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
	if errors.Is(err, ErrReloadUncertain) {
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

// stage writes and checks the changes, and returns the changes that undo them.
func (s *Set) stage(ctx context.Context, edit Edit, changes delta, skipCheck bool) (delta, error) {
	if err := s.ForgetLoaded(); err != nil {
		return nil, &driver.Error{Step: driver.StepRender, Err: err}
	}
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
	if err := f.revert(undo); err != nil {
		return fmt.Errorf("the old files could not be put back: %w", err)
	}
	return nil
}

// repairFiles can skip the staged files, which only a check reads.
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

// blame returns a refusal that names the edited service whose file the proxy's output mentions first. It skips the
// proxy's warnings.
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
