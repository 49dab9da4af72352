package process

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// stoppingPrefix begins the new name of the lock file of a process that only finishes its calls.
const stoppingPrefix = "stopping-"

func (s *Supervisor) stoppingLock(pid int) string {
	return filepath.Join(s.Dir, fmt.Sprintf("%s%d.lock", stoppingPrefix, pid))
}

func (s *Supervisor) markStopping() {
	if err := os.Rename(filepath.Join(s.Dir, lockName), s.stoppingLock(s.Process.PID())); err != nil {
		s.Log.Warn("cannot mark "+s.Name+" as stopping, so a new agent would have to wait for it", "cause", err)
	}
}

func (s *Supervisor) adoptStopping() error {
	entries, err := os.ReadDir(s.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), stoppingPrefix) {
			continue
		}
		switch p, found, err := adopt(s.Dir, entry.Name()); {
		case err != nil:
			return err
		case found:
			s.Log.Info("found the "+s.Name+" of an earlier agent, which is finishing its calls", "pid", p.PID())
			s.stopping = append(s.stopping, p)
		default:
			_ = os.Remove(filepath.Join(s.Dir, entry.Name())) // The next agent tries again.
		}
	}
	return nil
}

// Stopping returns the main processes of earlier agents' proxies that are still finishing their calls.
func (s *Supervisor) Stopping() (pids []int) {
	s.stopping = slices.DeleteFunc(s.stopping, func(p *Process) bool {
		if p.Running() {
			pids = append(pids, p.PID())
			return false
		}
		s.discard(p)
		return true
	})
	return pids
}

// killStopping ends the current process too.
func (s *Supervisor) killStopping() {
	for _, p := range append(s.stopping, s.Process) {
		s.discard(p)
	}
	s.stopping, s.Process = nil, nil
}

func (s *Supervisor) discard(p *Process) {
	p.Kill()
	_ = os.Remove(s.stoppingLock(p.PID())) // The next agent tries again.
}
