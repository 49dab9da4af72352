package fileset

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// folder is the files that the agent owns under one root. It touches no others.
type folder struct {
	root     string
	manifest *manifest
	// private is set when the root is the agent's own folder, so that every file there may be overwritten.
	private bool
	files   map[string]written
	// originals is what [Set.Recognize] was given.
	originals Files
	// takenOver holds the files that the change under way has taken over.
	takenOver map[string]bool
}

// written is a file as the agent left it. Its info is nil if that is not known.
type written struct {
	content string
	info    fs.FileInfo
}

// delta gives files their new content, by name. Nil removes the file.
type delta map[string]*string

func openFolder(root, manifestPath string, private bool) (*folder, error) {
	manifest, names, err := openManifest(manifestPath, root)
	if err != nil {
		return nil, err
	}
	f := &folder{root: root, manifest: manifest, private: private, files: map[string]written{}, takenOver: map[string]bool{}}
	for name := range names {
		content, err := os.ReadFile(f.path(name))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		info, _ := os.Lstat(f.path(name))
		f.files[name] = written{string(content), info}
	}
	return f, manifest.rewrite(maps.Keys(f.files))
}

func (f *folder) path(name string) string { return filepath.Join(f.root, name) }

// update makes the changes. It returns the changes that undo them, even if it fails part way.
func (f *folder) update(changes delta) (undo delta, err error) {
	undo = delta{}
	for _, name := range slices.Sorted(maps.Keys(changes)) {
		content := changes[name]
		old, owned := f.files[name]
		switch {
		case owned && content != nil && *content == old.content, !owned && content == nil:
			continue
		case owned:
			undo[name] = &old.content
		default:
			previous, err := f.claim(name, *content)
			if err != nil {
				return undo, err
			}
			undo[name] = previous
		}
		if content == nil {
			err = f.remove(name)
		} else {
			err = f.write(name, *content)
		}
		if err != nil {
			return undo, err
		}
	}
	return undo, nil
}

// claim adds a name to the manifest. It takes over an existing file only if that has the same directives as the new
// content or its original, as a file that Baragon wrote for the same service does.
func (f *folder) claim(name, content string) (previous *string, err error) {
	if !isFileName(name) {
		return nil, fmt.Errorf("%q does not name a file inside %s", name, f.root)
	}
	if f.isForeign(name) {
		existing, _ := os.ReadFile(f.path(name))
		original, hasOriginal := f.originals[name]
		if !sameDirectives(string(existing), content) && (!hasOriginal || !sameDirectives(string(existing), original)) {
			return nil, fmt.Errorf("%s exists, and Ballast did not write it: post the service as that file has it, or move the file away", f.path(name))
		}
		previous, f.takenOver[name] = new(string(existing)), true
	}
	return previous, f.manifest.claim(name)
}

func (f *folder) owns(name string) bool {
	_, owned := f.files[name]
	return owned
}

// isForeign reports whether someone else's file has the name.
func (f *folder) isForeign(name string) bool {
	if f.owns(name) || f.private {
		return false
	}
	_, err := os.Lstat(f.path(name))
	return err == nil
}

// revert undoes changes, and gives up the files that they took over. The next start would otherwise remove those,
// since no service has them.
func (f *folder) revert(undo delta) error {
	if _, err := f.update(undo); err != nil {
		return err
	}
	for name := range undo {
		if f.takenOver[name] {
			if err := f.disown(name); err != nil {
				return err
			}
		}
	}
	return nil
}

// disown leaves a file as it is, and no longer counts it as the agent's.
func (f *folder) disown(name string) error {
	delete(f.takenOver, name)
	delete(f.files, name)
	return f.manifest.release(name)
}

// write replaces a file in one step, so that the proxy never reads half of it.
func (f *folder) write(name, content string) error {
	path := f.path(name)
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	// The dot keeps it out of the proxy's wildcard includes.
	temp := filepath.Join(filepath.Dir(path), ".ballast-new")
	err := os.WriteFile(temp, []byte(content), 0o644)
	if err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		_ = os.Remove(temp)
		return err
	}
	info, err := os.Lstat(path)
	f.files[name] = written{content, info}
	return err
}

func (f *folder) remove(name string) error {
	if err := os.Remove(f.path(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	delete(f.files, name)
	return f.manifest.release(name)
}

// repair rewrites the files that someone else changed or removed, and returns their paths.
func (f *folder) repair() (repaired []string, err error) {
	for name, file := range f.files {
		info, err := os.Lstat(f.path(name))
		if err == nil && unchanged(file.info, info) {
			continue
		}
		if content, err := os.ReadFile(f.path(name)); err == nil && string(content) == file.content {
			f.files[name] = written{file.content, info}
			continue
		}
		if err := f.write(name, file.content); err != nil {
			return repaired, err
		}
		repaired = append(repaired, f.path(name))
	}
	if f.manifest.needsRewrite(len(f.files)) {
		err = f.manifest.rewrite(maps.Keys(f.files))
	}
	return repaired, err
}

func unchanged(was, is fs.FileInfo) bool {
	return was != nil && os.SameFile(was, is) && was.Size() == is.Size() && was.ModTime().Equal(is.ModTime())
}

// sameDirectives compares two files, ignoring comments, spacing and the order of lines.
func sameDirectives(a, b string) bool {
	directives := func(content string) (lines []string) {
		for line := range strings.Lines(content) {
			line, _, _ = strings.Cut(line, "#")
			if words := strings.Fields(line); len(words) > 0 {
				lines = append(lines, strings.Join(words, " "))
			}
		}
		slices.Sort(lines)
		return lines
	}
	return a == b || len(directives(a)) > 0 && slices.Equal(directives(a), directives(b))
}
