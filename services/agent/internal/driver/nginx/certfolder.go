package nginx

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/certs"
)

const (
	certDir = "certs"
	// defaultCertFile is for the clients that no other file is named for.
	defaultCertFile = "*"
	// copyTurn is how long nginx reads one copy before it turns to the other. See main.hbs.
	copyTurn = time.Second / 2
)

// certFolder holds a file for each host name, with its chain and key. Workers read it at each handshake, so a change
// needs no reload. The files are no part of the file set, which the API shows.
//
// Without Lua, nginx opens a file twice, and a handshake would fail if the file were replaced in between. So there are
// then two copies of the folder, which nginx reads in turns by the clock, and each changes during the other's turn.
type certFolder struct {
	dir    string
	copies []string
	// owner is the user of nginx's workers.
	owner int

	mu  sync.Mutex
	set certs.Set
}

func newCertFolder(nginxDir string, owner int, hasLua bool) *certFolder {
	f := &certFolder{dir: filepath.Join(nginxDir, certDir), copies: []string{"0", "1"}, owner: owner}
	if hasLua {
		f.copies = f.copies[:1]
	}
	return f
}

// replace gives clients these certificates, and returns the earlier ones. After an error those still serve.
func (f *certFolder) replace(set certs.Set) (earlier certs.Set, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.write(set); err != nil {
		_ = f.write(f.set) // If this fails too, a later repair tries again.
		return f.set, fmt.Errorf("store the certificates for nginx: %w", err)
	}
	earlier, f.set = f.set, set
	return earlier, nil
}

// repair restores the files that were edited or removed.
func (f *certFolder) repair() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.write(f.set)
}

// prune removes what only the nginx of an earlier agent could ask for.
func (f *certFolder) prune() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := removeOthers(f.dir, func(name string) bool { return slices.Contains(f.copies, name) })
	for _, name := range f.copies {
		err = errors.Join(err, removeOthers(filepath.Join(f.dir, name), func(host string) bool {
			return host == defaultCertFile || f.set.ByHost[host] != nil
		}))
	}
	return err
}

func removeOthers(dir string, keep func(name string) bool) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if !keep(entry.Name()) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
		}
	}
	return err
}

func (f *certFolder) write(set certs.Set) error {
	texts := map[*certs.Certificate][]byte{}
	for _, c := range set.InUse() {
		texts[c] = c.PEM()
	}
	for turn := range f.copies {
		if err := f.writeCopy(turn, set, texts); err != nil {
			return err
		}
	}
	return nil
}

func (f *certFolder) writeCopy(turn int, set certs.Set, texts map[*certs.Certificate][]byte) error {
	dir, staging := filepath.Join(f.dir, f.copies[turn]), filepath.Join(f.dir, "staged")
	hosts, err := f.open(dir)
	if err != nil {
		return err
	}
	if set.Default == nil {
		return removeOthers(dir, func(string) bool { return false })
	}
	// nginx may still ask for the file of a name that has lost its certificate, so that gets the next best.
	hosts = append(slices.AppendSeq(hosts, maps.Keys(set.ByHost)), defaultCertFile)
	slices.Sort(hosts)

	defer os.RemoveAll(staging)
	var changed []string
	inUse := false
	for _, host := range slices.Compact(hosts) {
		text := texts[set.Choose(host)]
		current, err := os.ReadFile(filepath.Join(dir, host))
		if bytes.Equal(current, text) && f.isPrivate(filepath.Join(dir, host)) {
			continue
		}
		changed, inUse = append(changed, host), inUse || !errors.Is(err, fs.ErrNotExist)
		if err := f.stage(filepath.Join(staging, host), text); err != nil {
			return err
		}
	}
	if inUse && len(f.copies) > 1 {
		awaitTurn(1 - turn)
	}
	for _, host := range changed {
		if err := os.Rename(filepath.Join(staging, host), filepath.Join(dir, host)); err != nil {
			return err
		}
	}
	return nil
}

// open makes the folder of a copy, through which the workers may pass, and lists it.
func (f *certFolder) open(dir string) (names []string, err error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	if err := errors.Join(os.Chmod(f.dir, 0o711), os.Chmod(dir, 0o711)); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names, err
}

// isPrivate reports whether the workers can read a file, and no other user can.
func (f *certFolder) isPrivate(path string) bool {
	var stat syscall.Stat_t
	return syscall.Stat(path, &stat) == nil && int(stat.Uid) == f.owner && fs.FileMode(stat.Mode).Perm() == 0o600
}

func (f *certFolder) stage(path string, text []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(path, text, 0o600); err != nil {
		return err
	}
	return os.Chown(path, f.owner, -1)
}

// awaitTurn returns in the middle of a copy's turn, when the handshakes that chose the other have long read it.
func awaitTurn(turn int) {
	const margin = copyTurn / 4
	middle := time.Duration(turn)*copyTurn + copyTurn/2
	for {
		ahead := middle - time.Duration(time.Now().Nanosecond())
		if ahead.Abs() <= margin {
			return
		}
		time.Sleep((ahead + time.Second) % time.Second)
	}
}
