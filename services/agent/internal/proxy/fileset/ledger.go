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

// ledgerFormat opens the ledger's first line, and the folder's root ends it.
const ledgerFormat = "ballast-files 1 "

// ledger remembers across restarts which files are the agent's. A line adds a
// name with + or takes one away with -. A name is added before its file is
// written, so a crash leaves no file unaccounted for.
type ledger struct {
	path, header string
	lines        int
}

func openLedger(path, root string) (l *ledger, names map[string]bool, err error) {
	content, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, nil, err
	}
	l, names = parseLedger(path, root, string(content))
	return l, names, nil
}

func parseLedger(path, root, content string) (l *ledger, names map[string]bool) {
	l = &ledger{path: path, header: fmt.Sprintf("%s%q\n", ledgerFormat, root)}
	// Another root's ledger says nothing about this one.
	entries, ours := strings.CutPrefix(content, l.header)
	if !ours {
		return l, nil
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
	return l, names
}

func (l *ledger) claim(name string) error   { return l.add("+" + name) }
func (l *ledger) release(name string) error { return l.add("-" + name) }

func (l *ledger) add(line string) error {
	file, err := os.OpenFile(l.path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	l.lines++
	_, err = file.WriteString(line + "\n")
	return errors.Join(err, file.Close())
}

// needsRewrite reports whether the ledger is gone, or is mostly lines that cancel out.
func (l *ledger) needsRewrite(names int) bool {
	_, err := os.Stat(l.path)
	return err != nil || l.lines > 2*names+1000
}

func (l *ledger) text(names iter.Seq[string]) []byte {
	content := []byte(l.header)
	for name := range names {
		content = fmt.Appendf(content, "+%s\n", name)
	}
	return content
}

func (l *ledger) rewrite(names iter.Seq[string]) error {
	content := l.text(names)
	l.lines = bytes.Count(content, []byte("\n"))
	if err := os.MkdirAll(filepath.Dir(l.path), 0o755); err != nil {
		return err
	}
	return renameio.WriteFile(l.path, content, 0o600, renameio.WithTempDir(filepath.Dir(l.path)))
}

// isFileName reports whether a name is the one spelling of a file inside the root, and fits on a line.
func isFileName(name string) bool {
	return filepath.IsLocal(name) && name == filepath.Clean(name) && name != "." && !strings.ContainsAny(name, "\n\x00")
}
