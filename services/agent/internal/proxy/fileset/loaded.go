package fileset

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// loadedName is a file with the digest of the files that the proxy runs. It spares the next agent a reload, which can lose a call.
const loadedName = "loaded"

func (s *Set) readLoaded(dir string) {
	s.loadedPath = filepath.Join(dir, loadedName)
	digest, _ := os.ReadFile(s.loadedPath) // Without it, the start reloads.
	s.loaded = string(digest)
}

// MarkLoaded records that the proxy runs the live files, unless it may not.
func (s *Set) MarkLoaded() error {
	if s.stale {
		return s.ForgetLoaded()
	}
	s.loaded = s.live.digest()
	return os.WriteFile(s.loadedPath, []byte(s.loaded), 0o600)
}

// ForgetLoaded makes the next start reload.
func (s *Set) ForgetLoaded() error {
	if s.loaded == "" {
		return nil
	}
	if err := os.Remove(s.loadedPath); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.loaded = ""
	return nil
}

// Keep takes the place of Start, if the edit is the whole configuration that the proxy was left running.
func (s *Set) Keep(edit Edit) (kept bool) {
	if s.loaded != s.live.digest() {
		return false
	}
	changes, err := s.planReplace(edit)
	if err != nil || !s.live.holds(changes) || !s.staged.holds(changes) {
		return false
	}
	s.record(edit)
	s.displaced.dropUnowned()
	return true
}

func (f *folder) holds(changes delta) bool {
	for name, content := range changes {
		if file, owned := f.files[name]; !owned || content == nil || *content != file.content {
			return false
		}
	}
	return true
}

func (f *folder) digest() string {
	hash := sha256.New()
	for _, name := range slices.Sorted(maps.Keys(f.files)) {
		fmt.Fprintf(hash, "%q %d\n%s", name, len(f.files[name].content), f.files[name].content)
	}
	return fmt.Sprintf("%x", hash.Sum(nil))
}
