// Package journal stores what an agent serves on its own disk, so that it can restart without NATS.
//
// The file has one JSON object on each line. The first gives the format, the store and all services. Each later one
// is a set of services that changed together.
package journal

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/google/renameio/v2"

	"github.com/ballast-lb/ballast/services/agent/internal/reconcile"
	"github.com/ballast-lb/ballast/services/internal/record"
)

const (
	format = 1
	// slack is how far the file may grow beyond twice its compacted size. It keeps a small journal from being
	// rewritten often.
	slack = 1 << 20
)

type line struct {
	Format   int                `json:"format,omitempty"`
	Store    string             `json:"store,omitempty"`
	Services []reconcile.Served `json:"services,omitempty"`
}

// Contents is all that a journal holds.
type Contents struct {
	// Store is the id of the store that the services came from. It is empty before the first sync.
	Store    string
	Services []reconcile.Served
}

// Journal is a journal file. It is not safe for concurrent use.
type Journal struct {
	path string
	// file is nil before the first write, and after a failed one, which may have left a partial line. The next
	// write then replaces the whole file.
	file        *os.File
	size, limit int
}

// Open reads the journal in a folder. A missing one is empty.
func Open(dir string) (*Journal, Contents, error) {
	j := &Journal{path: filepath.Join(dir, "journal.jsonl")}
	data, err := os.ReadFile(j.path)
	if errors.Is(err, fs.ErrNotExist) {
		return j, Contents{}, nil
	} else if err != nil {
		return nil, Contents{}, err
	}
	contents, err := parse(data)
	if err != nil {
		return nil, Contents{}, fmt.Errorf("%s: %w", j.path, err)
	}
	return j, contents, nil
}

func parse(data []byte) (contents Contents, err error) {
	const remedy = "move the file away, and the agent fills it again from the store"
	lines := slices.Collect(bytes.Lines(data))
	services := map[string]reconcile.Served{}
	for i, text := range lines {
		var l line
		switch err := json.Unmarshal(text, &l); {
		case err != nil && i > 0 && i == len(lines)-1:
			// The agent died while it wrote this line, so it never reported the change.
			continue
		case i == 0 && l.Format > format:
			return contents, fmt.Errorf("it is of format %d, and this release reads format %d; upgrade Ballast", l.Format, format)
		case err != nil:
			return contents, fmt.Errorf("line %d is damaged (%w); %s", i+1, err, remedy)
		case i == 0:
			contents.Store = l.Store
		}
		for _, service := range l.Services {
			record.Compact(service.State)
			services[service.ServiceID] = service
			if service.State == nil && len(service.Leaving) == 0 {
				delete(services, service.ServiceID)
			}
		}
	}
	if len(lines) == 0 {
		return contents, errors.New("it is empty; " + remedy)
	}
	for _, id := range slices.Sorted(maps.Keys(services)) {
		contents.Services = append(contents.Services, services[id])
	}
	return contents, nil
}

// Append returns once the services are on disk. It calls all if it rewrites the file instead.
func (j *Journal) Append(services []reconcile.Served, all func() Contents) error {
	if j.file == nil || j.size > j.limit {
		return j.Rewrite(all())
	}
	data, err := encode(line{Services: services})
	if err == nil {
		_, err = j.file.Write(data)
	}
	if err == nil {
		err = j.file.Sync()
	}
	j.size += len(data)
	if err != nil {
		j.Close()
	}
	return err
}

// Rewrite replaces the file in one step.
func (j *Journal) Rewrite(contents Contents) error {
	j.Close()
	file, err := renameio.NewPendingFile(j.path, renameio.WithPermissions(0o600), renameio.WithExistingPermissions())
	if err != nil {
		return err
	}
	defer file.Cleanup() //nolint:errcheck // What is left of a failed write is never read.
	size, err := writeFirstLine(file, contents)
	if err != nil {
		return err
	}
	if err := file.CloseAtomicallyReplace(); err != nil {
		return err
	}
	if err := syncFolder(filepath.Dir(j.path)); err != nil {
		return err
	}
	j.size, j.limit = size, 2*size+slack
	j.file, err = os.OpenFile(j.path, os.O_WRONLY|os.O_APPEND, 0)
	return err
}

// writeFirstLine encodes one service at a time. Encoding all at once would take several times the file's size in
// memory.
func writeFirstLine(to io.Writer, contents Contents) (size int, err error) {
	out := bufio.NewWriterSize(to, 64<<10)
	write := func(data []byte) {
		_, _ = out.Write(data) // Flush returns the error too.
		size += len(data)
	}
	store, _ := json.Marshal(contents.Store)
	write(fmt.Appendf(nil, `{"format":%d,"store":%s,"services":[`, format, store))
	for i, service := range contents.Services {
		data, err := json.Marshal(service)
		if err != nil {
			return 0, err
		}
		if i > 0 {
			write([]byte(","))
		}
		write(data)
	}
	write([]byte("]}\n"))
	return size, out.Flush()
}

// Close closes the file. Every write has been synced already.
func (j *Journal) Close() {
	if j.file != nil {
		_ = j.file.Close()
		j.file = nil
	}
}

func encode(l line) ([]byte, error) {
	data, err := json.Marshal(l)
	return append(data, '\n'), err
}

// syncFolder makes a rename durable. Otherwise a crash could restore the old file, and lose the lines appended to
// the new one.
func syncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
