package fileset

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"
)

// displaced keeps a copy of each foreign file that a change has taken over, so that a revert of that change can put
// it back. The copies are on disk, because the agent may restart before the revert. A nil one keeps nothing.
type displaced struct {
	dir    string
	folder *folder
	byName map[string]foreignFile
}

type foreignFile struct {
	Name  string `json:"name"`
	Owner string `json:"owner"`
	// Generation is that of the change that took the file over, as in [driver.Change].
	Generation uint64 `json:"generation"`
	Content    []byte `json:"content"`
}

func openDisplaced(dir string, f *folder) (*displaced, error) {
	d := &displaced{dir: dir, folder: f, byName: map[string]foreignFile{}}
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		data, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		var file foreignFile
		if json.Unmarshal(data, &file) == nil && path == d.path(file.Name) && f.owns(file.Name) {
			d.byName[file.Name] = file
		} else {
			_ = os.Remove(path) // It is skipped again at the next start.
		}
	}
	return d, nil
}

func (d *displaced) path(name string) string {
	return filepath.Join(d.dir, fmt.Sprintf("%x.json", sha256.Sum256([]byte(name))))
}

// owners returns the services that took a file over in these generations.
func (d *displaced) owners(generations map[string]uint64) (ids []string) {
	if d == nil {
		return nil
	}
	for _, file := range d.byName {
		if generations[file.Owner] == file.Generation {
			ids = append(ids, file.Owner)
		}
	}
	return ids
}

// prepare saves the foreign files that an edit is about to take over. Where the edit undoes a takeover, it makes the
// changes restore the file in place of removing it, and returns its name.
func (d *displaced) prepare(edit Edit, changes delta, generations map[string]uint64) (returned []string, _ error) {
	if d == nil {
		return nil, nil
	}
	for name, content := range changes {
		if file, found := d.byName[name]; found && content == nil && generations[file.Owner] == file.Generation {
			changes[name], returned = new(string(file.Content)), append(returned, name)
		}
	}
	for owner, files := range edit {
		for name := range files {
			if generations[owner] > 0 && isFileName(name) && d.folder.isForeign(name) {
				if err := d.save(name, owner, generations[owner]); err != nil {
					return nil, fmt.Errorf("keep a copy of %s: %w", d.folder.path(name), err)
				}
			}
		}
	}
	return returned, nil
}

func (d *displaced) save(name, owner string, generation uint64) error {
	// A file that cannot be read is not taken over.
	content, _ := os.ReadFile(d.folder.path(name))
	file := foreignFile{Name: name, Owner: owner, Generation: generation, Content: content}
	data, err := json.Marshal(file)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(d.dir, 0o700); err != nil {
		return err
	}
	d.byName[name] = file
	return renameio.WriteFile(d.path(name), data, 0o600, renameio.WithTempDir(d.dir))
}

// settle follows an edit that was made. It gives up the files that were put back, and drops the copies that no
// revert can need, because their service has moved on to another generation.
func (d *displaced) settle(returned []string, generations map[string]uint64) (err error) {
	if d == nil {
		return nil
	}
	for _, name := range returned {
		err = errors.Join(err, d.folder.disown(name))
	}
	for name, file := range d.byName {
		if generation, changed := generations[file.Owner]; changed && generation != file.Generation {
			d.drop(name)
		}
	}
	return err
}

// dropUnowned drops the copies of the files that are not the agent's: those that were removed, put back or refused.
func (d *displaced) dropUnowned() {
	if d == nil {
		return
	}
	for name := range d.byName {
		if !d.folder.owns(name) {
			d.drop(name)
		}
	}
}

func (d *displaced) drop(name string) {
	delete(d.byName, name)
	_ = os.Remove(d.path(name)) // One that is left is of a past generation, or is removed at the next start.
}
