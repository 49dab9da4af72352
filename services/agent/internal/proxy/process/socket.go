package process

import (
	"os"
	"path/filepath"
)

// maxSocketPath is the longest path of a Unix socket that every system takes.
const maxSocketPath = 103

// WithSocketPath calls use with a path that is short enough for a Unix socket, and that names the same file as the
// absolute path. A long one is reached through a temporary link to its folder.
func WithSocketPath(path string, use func(short string) error) error {
	if len(path) <= maxSocketPath {
		return use(path)
	}
	temp, err := os.MkdirTemp("", "ballast")
	if err != nil {
		return err
	}
	defer os.RemoveAll(temp)
	link := filepath.Join(temp, "d")
	if err := os.Symlink(filepath.Dir(path), link); err != nil {
		return err
	}
	return use(filepath.Join(link, filepath.Base(path)))
}
