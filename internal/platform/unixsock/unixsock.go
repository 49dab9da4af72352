// Package unixsock makes and reaches Unix sockets at paths of any length.
package unixsock

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

// maxPath is the longest path of a Unix socket that every system takes.
const maxPath = 103

// WithPath calls use with a path that is short enough for a Unix socket, and that names the same file as the
// absolute path. A long one is reached through a temporary link to its folder.
func WithPath(path string, use func(short string) error) error {
	if len(path) <= maxPath {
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

// Listen replaces any socket at an absolute path. It makes the folder, which only its owner may enter. Closing the
// listener leaves the file.
func Listen(path string) (listener *net.UnixListener, err error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	// A copy of the folder may have another mode.
	if err := os.Chmod(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	err = WithPath(path, func(short string) (err error) {
		if listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: short}); err == nil {
			listener.SetUnlinkOnClose(false)
		}
		return err
	})
	return listener, err
}

// Dial connects to the socket at an absolute path.
func Dial(path string) (conn *net.UnixConn, err error) {
	err = WithPath(path, func(short string) (err error) {
		conn, err = net.DialUnix("unix", nil, &net.UnixAddr{Name: short})
		return err
	})
	return conn, err
}

// NoListener reports whether an error of [Dial] shows that no process has the socket open.
func NoListener(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, syscall.ENOTSOCK)
}
