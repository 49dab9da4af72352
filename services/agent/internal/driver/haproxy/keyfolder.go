package haproxy

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// keyFolder is where HAProxy reads its certificates and keys. It is apart from the other files, so that no key is shown
// with them, and so that a certificate can change while they wait for a reload.
type keyFolder struct {
	dir string
	// wanted is nil if HAProxy serves no HTTPS.
	wanted *certificates
}

// write makes the folder hold what is wanted and nothing else. It comes before each time that HAProxy reads its files,
// and so also repairs the folder.
func (k *keyFolder) write() error {
	var err error
	if k.wanted == nil {
		err = os.RemoveAll(k.dir)
	} else {
		err = writePrivately(k.dir, k.wanted.files())
	}
	if err != nil {
		return fmt.Errorf("write HAProxy's certificates: %w", err)
	}
	return nil
}

func writePrivately(dir string, files map[string][]byte) error {
	if err := errors.Join(os.MkdirAll(dir, 0o700), os.Chmod(dir, 0o700)); err != nil {
		return err
	}
	present, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, file := range present {
		if _, wanted := files[file.Name()]; !wanted {
			if err := os.RemoveAll(filepath.Join(dir, file.Name())); err != nil {
				return err
			}
		}
	}
	for name, content := range files {
		path := filepath.Join(dir, name)
		if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, content) {
			continue
		}
		if err := os.WriteFile(path, content, 0o600); err != nil {
			return err
		}
	}
	return nil
}
