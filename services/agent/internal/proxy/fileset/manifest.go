package fileset

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/renameio/v2"
)

// manifestFormat begins the manifest's first line. The folder's root follows it.
const manifestFormat = "ballast-files 1 "

// manifest is a file that lists the files that the agent owns, so that it knows them after a restart. A line adds a
// name with + or removes one with -. A name is added before its file is written, so a crash leaves no file
// unlisted.
type manifest struct {
	path, header string
	lines        int
}

func openManifest(path, root string) (m *manifest, names map[string]bool, err error) {
	content, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, nil, err
	}
	m, names = parseManifest(path, root, string(content))
	return m, names, nil
}

func parseManifest(path, root, content string) (m *manifest, names map[string]bool) {
	m = &manifest{path: path, header: fmt.Sprintf("%s%q\n", manifestFormat, root)}
	// A manifest for another root is ignored.
	entries, ours := strings.CutPrefix(content, m.header)
	if !ours {
		return m, nil
	}
	names = map[string]bool{}
	for line := range strings.Lines(entries) {
		name, whole := strings.CutSuffix(line[1:], "\n")
		switch {
		case !whole || !isFileName(name):
		case line[0] == '+':
			names[name] = true
		case line[0] == '-':
			delete(names, name)
		}
	}
	return m, names
}

func (m *manifest) claim(name string) error   { return m.add("+" + name) }
func (m *manifest) release(name string) error { return m.add("-" + name) }

func (m *manifest) add(line string) error {
	file, err := os.OpenFile(m.path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	m.lines++
	_, err = file.WriteString(line + "\n")
	return errors.Join(err, file.Close())
}

// needsRewrite reports whether the manifest is gone, or is mostly lines that cancel out.
func (m *manifest) needsRewrite(names int) bool {
	_, err := os.Stat(m.path)
	return err != nil || m.lines > 2*names+1000
}

func (m *manifest) text(names iter.Seq[string]) []byte {
	content := []byte(m.header)
	for name := range names {
		content = fmt.Appendf(content, "+%s\n", name)
	}
	return content
}

func (m *manifest) rewrite(names iter.Seq[string]) error {
	content := m.text(names)
	m.lines = bytes.Count(content, []byte("\n"))
	if err := os.MkdirAll(filepath.Dir(m.path), 0o755); err != nil {
		return err
	}
	return renameio.WriteFile(m.path, content, 0o600, renameio.WithTempDir(filepath.Dir(m.path)))
}

// isFileName reports whether a name is a clean path inside the root, and fits on one line.
func isFileName(name string) bool {
	return filepath.IsLocal(name) && name == filepath.Clean(name) && name != "." && !strings.ContainsAny(name, "\n\x00")
}
