// Package rig runs Ballast and its peers as processes on loopback, and gives them one interface. It needs Linux.
package rig

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// patience bounds every wait. Only a run that has gone wrong waits this long.
const patience = 2 * time.Minute

// Lab owns what one measure starts. It is not safe for concurrent use.
type Lab struct {
	ballast, dir string
	folders      int
	addrs        map[string]bool
	closers      []func()
}

// NewLab returns a lab for the given Ballast binary, with a folder of its own inside parent.
func NewLab(ballast, parent string) (l *Lab, err error) {
	l = &Lab{addrs: map[string]bool{}}
	if l.ballast, err = filepath.Abs(ballast); err != nil {
		return nil, err
	}
	if parent, err = filepath.Abs(parent); err != nil {
		return nil, err
	}
	l.dir, err = os.MkdirTemp(parent, "bench-")
	return l, err
}

// Defer has Close call a function.
func (l *Lab) Defer(closer func()) { l.closers = append(l.closers, closer) }

// Clear stops all that has been started.
func (l *Lab) Clear() {
	for _, closer := range slices.Backward(l.closers) {
		closer()
	}
	l.closers = nil
}

// Close clears the lab, and removes its files.
func (l *Lab) Close() {
	l.Clear()
	_ = os.RemoveAll(l.dir)
}

// Folder makes a new, empty folder.
func (l *Lab) Folder() (string, error) {
	l.folders++
	path := filepath.Join(l.dir, fmt.Sprint(l.folders))
	return path, os.Mkdir(path, 0o755)
}

// FreeAddrs fills in addresses for a process to listen on. Outgoing connections
// come from 127.0.0.1, so none of them can take one meanwhile.
func (l *Lab) FreeAddrs(into ...*string) error {
	for len(into) > 0 {
		listener, err := net.Listen("tcp", "127.0.0.2:0")
		if err != nil {
			return err
		}
		if addr := listener.Addr().String(); !l.addrs[addr] {
			l.addrs[addr], *into[0], into = true, addr, into[1:]
		}
		_ = listener.Close()
	}
	return nil
}

// Await repeats a check until it passes.
func Await(ctx context.Context, pause time.Duration, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		err := check()
		if err == nil {
			return nil
		}
		if Sleep(ctx, pause) != nil {
			return fmt.Errorf("gave up waiting: %w", err)
		}
	}
}

// Sleep returns an error if ctx ends first.
func Sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-time.After(pause):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
