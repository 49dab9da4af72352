package certs

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/google/renameio/v2"
)

const (
	chainExtension = ".crt"
	keyExtension   = ".key"
	// cacheExtension is also the usual one for files that users put in the folder by mistake.
	cacheExtension = ".pem"
	// largestFile is far more than any chain needs.
	largestFile = 1 << 20
)

// Folder follows a folder of NAME.crt and NAME.key pairs. It is not safe for concurrent use.
type Folder struct {
	dir string
	// cacheDir holds the last good version of each pair, so that it still serves after a restart.
	cacheDir string
	log      *slog.Logger

	pairs map[string]*pair // by name
	// unreadable says why the folder could not be listed the last time, or is nil.
	unreadable error
	scanned    time.Time
}

// Open reads the folder once. It fails if the folder cannot be listed and nothing of it is in the cache.
func Open(dir, cacheDir string, log *slog.Logger) (*Folder, error) {
	f := &Folder{dir: dir, cacheDir: cacheDir, log: log, pairs: map[string]*pair{}}
	f.readCache()
	if _, err := os.ReadDir(dir); err != nil && len(f.pairs) == 0 {
		return nil, err
	}
	if f.Scan(time.Now()).Default == nil {
		log.Warn("HTTPS clients are refused until the folder has a pair of NAME.crt and NAME.key", "folder", dir)
	}
	return f, nil
}

// Scan reads the folder again, logs what has changed, and returns what to serve.
func (f *Folder) Scan(now time.Time) Set {
	found, err := readPairs(f.dir)
	f.scanned = now
	if err != nil && f.unreadable == nil {
		f.log.Error("cannot read the folder of certificates, so those read before serve on", "cause", err)
	}
	if f.unreadable = err; err == nil {
		f.update(found, now)
	}
	var all []*Certificate
	for _, p := range f.pairs {
		if p.serving != nil {
			all = append(all, p.serving)
		}
	}
	return NewSet(now, all...)
}

// Problems returns how many pairs were broken or out of date at the last scan. A folder that cannot be read counts as one.
func (f *Folder) Problems() (count int) {
	if f.unreadable != nil {
		return 1
	}
	for _, p := range f.pairs {
		if p.problem != nil && p.seen.Equal(f.scanned) {
			count++
		}
	}
	return count
}

func (f *Folder) update(found map[string]files, now time.Time) {
	for _, name := range slices.Sorted(maps.Keys(found)) {
		// A Kubernetes secret has such a file beside its pair.
		if f.pairs[name] == nil && found[name].key == nil && isAuthority(found[name].chain) {
			continue
		}
		p := cmp.Or(f.pairs[name], &pair{})
		before := *p
		p.update(name, found[name], now)
		f.pairs[name] = p
		if p.serving != before.serving {
			f.log.Info("read a certificate", "name", name, "hosts", p.serving.hosts, "expires", p.serving.Expiry())
			f.writeCache(p.serving)
		}
		if p.problem != nil && (before.problem == nil || before.problem.Error() != p.problem.Error()) {
			f.logProblem(name, p)
		}
	}
	for name, p := range f.pairs {
		if _, there := found[name]; !there && p.removed(now) {
			delete(f.pairs, name)
			if p.serving != nil {
				f.log.Info("dropped a certificate whose files are gone", "name", name)
				_ = os.Remove(f.cachePath(name)) // A copy that stays is dropped again at the next start.
			}
		}
	}
}

func (f *Folder) logProblem(name string, p *pair) {
	log := f.log.With("name", name, "folder", f.dir, "cause", p.problem)
	switch p.serving {
	case nil:
		log.Error("cannot use a certificate")
	case p.parsed:
		log.Error("a certificate needs attention, and serves on meanwhile")
	default:
		log.Error("cannot use a certificate, so its last good version serves on")
	}
}

// readPairs returns the folder's pairs by name. It passes over hidden files, which editors and Kubernetes leave there.
func readPairs(dir string) (map[string]files, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	pairs := map[string]files{}
	for _, entry := range entries {
		extension := filepath.Ext(entry.Name())
		name := strings.TrimSuffix(entry.Name(), extension)
		if _, read := pairs[name]; !read && !strings.HasPrefix(entry.Name(), ".") && (extension == chainExtension || extension == keyExtension) {
			chain, chainErr := readFile(dir, name, chainExtension)
			key, keyErr := readFile(dir, name, keyExtension)
			pairs[name] = files{chain, key, cmp.Or(chainErr, keyErr)}
		}
	}
	if len(pairs) == 0 {
		for _, entry := range entries {
			if filepath.Ext(entry.Name()) == cacheExtension {
				pairs[entry.Name()] = files{err: errors.New("only pairs of NAME.crt and NAME.key are read")}
			}
		}
	}
	return pairs, nil
}

func readFile(dir, name, extension string) ([]byte, error) {
	path := filepath.Join(dir, name+extension)
	switch info, err := os.Stat(path); {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%s%s is missing", name, extension)
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular() || info.Size() > largestFile:
		return nil, fmt.Errorf("%s%s is not a plain file of at most 1 MiB", name, extension)
	}
	return os.ReadFile(path)
}

func (f *Folder) cachePath(name string) string {
	return filepath.Join(f.cacheDir, name+cacheExtension)
}

// readCache passes over what it cannot read, since the folder itself usually has the same.
func (f *Folder) readCache() {
	entries, _ := os.ReadDir(f.cacheDir)
	for _, entry := range entries {
		name := strings.TrimSuffix(entry.Name(), cacheExtension)
		text, _ := os.ReadFile(f.cachePath(name))
		if c, err := Parse(name, text, text); err == nil {
			f.pairs[name] = &pair{serving: c}
		}
	}
}

func (f *Folder) writeCache(c *Certificate) {
	err := os.MkdirAll(f.cacheDir, 0o700)
	if err == nil {
		err = renameio.WriteFile(f.cachePath(c.Name), c.PEM(), 0o600)
	}
	if err != nil {
		f.log.Warn("cannot keep a copy of a certificate, so after a restart it serves only if its files are sound", "name", c.Name, "cause", err)
	}
}
