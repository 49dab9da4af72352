// Package datadir gives a process a locked data folder, and an id that is stored in it.
package datadir

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"
	"github.com/google/renameio/v2"
)

// Dir is a folder that no other process is using.
type Dir struct {
	// Path is absolute.
	Path string
	// ID is made with the folder.
	ID   string
	lock *flock.Flock
}

// Open creates the folder if need be, and holds it until Close or the end of the process.
func Open(path string) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err == nil {
		// A proxy that drops root must still reach its own files in here.
		err = os.MkdirAll(path, 0o755)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make the data folder: %w", err)
	}
	d := &Dir{Path: path, lock: flock.New(filepath.Join(path, "lock"))}
	switch held, err := d.lock.TryLock(); {
	case err != nil:
		return nil, fmt.Errorf("cannot lock the data folder: %w", err)
	case !held:
		return nil, fmt.Errorf("another process is using %s; stop it, or set BALLAST_DATA_DIR to another folder", path)
	}
	if d.ID, err = readOrMakeID(filepath.Join(path, "id")); err != nil {
		d.Close()
		return nil, fmt.Errorf("cannot keep an id in the data folder: %w", err)
	}
	return d, nil
}

func readOrMakeID(path string) (string, error) {
	data, err := os.ReadFile(path)
	if id := strings.TrimSpace(string(data)); id != "" || (err != nil && !errors.Is(err, fs.ErrNotExist)) {
		return id, err
	}
	id := rand.Text()
	return id, renameio.WriteFile(path, []byte(id+"\n"), 0o600)
}

// LockPath returns the file whose lock is held.
func (d *Dir) LockPath() string { return d.lock.Path() }

// Close releases the folder's lock.
func (d *Dir) Close() { _ = d.lock.Close() }
