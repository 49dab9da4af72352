// Package process runs a proxy's processes: the proxy itself, which keeps running if the agent is killed, and short
// commands such as its configuration check.
package process

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

const (
	// lockName is a file that holds the proxy's process id. Every process of the proxy inherits a lock on it. The
	// lock shows whether any of them is left, so an id that the system has reused is never signalled.
	lockName = "process.lock"

	// Await polls less often as time passes, so that it does not slow down the process that it waits for.
	minPause, maxPause = 5 * time.Millisecond, 100 * time.Millisecond
	pausesPerWait      = 20

	killTimeout = 5 * time.Second
)

// Process is a proxy's main process and the process group that it leads.
type Process struct {
	// Log is what the proxy writes to its standard output and error.
	Log *Log

	pid  int
	lock *os.File
	// reaped is closed when the main process has exited. It is nil for an adopted process, which is not a child of
	// the agent.
	reaped chan struct{}
}

// Start runs a program that stays in the foreground, with dir as its working folder.
func Start(dir string, argv []string) (*Process, error) {
	path := filepath.Join(dir, lockName)
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	inherited, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	defer inherited.Close()
	if err := syscall.Flock(int(inherited.Fd()), syscall.LOCK_EX); err != nil {
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
	p, err := open(dir, lockName)
	if err != nil {
		return nil, err
	}

	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir = dir
	// A file, unlike a pipe, still accepts output after the agent has exited.
	cmd.Stdout, cmd.Stderr = p.Log.file, p.Log.file
	cmd.ExtraFiles = []*os.File{inherited}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		p.close()
		return nil, err
	}
	p.pid, p.reaped = cmd.Process.Pid, make(chan struct{})
	go func() {
		_ = cmd.Wait()
		close(p.reaped)
	}()
	if _, err := inherited.WriteString(strconv.Itoa(p.pid)); err != nil {
		_ = inherited.Close()
		p.Kill()
		return nil, err
	}
	return p, nil
}

// adopt returns the process that an earlier agent started in dir, if any part
// of it is left. Its main process may have ended: see [Process.Running].
func adopt(dir, lockName string) (p *Process, found bool, err error) {
	p, err = open(dir, lockName)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, false, nil
	} else if err != nil {
		return nil, false, err
	}
	if !p.anyLeft() {
		p.close()
		return nil, false, nil
	}
	content, _ := io.ReadAll(p.lock)
	p.pid, _ = strconv.Atoi(string(content))
	if p.pid <= 1 {
		p.close()
		return nil, false, fmt.Errorf("a proxy is running in %s, but %s does not give its process id: stop it by hand", dir, lockName)
	}
	return p, true, nil
}

func open(dir, lockName string) (*Process, error) {
	lock, err := os.Open(filepath.Join(dir, lockName))
	if err != nil {
		return nil, err
	}
	log, err := openLog(dir)
	if err != nil {
		_ = lock.Close()
		return nil, err
	}
	return &Process{Log: log, lock: lock}, nil
}

// PID returns the id of the main process.
func (p *Process) PID() int { return p.pid }

// Running reports whether the main process is alive.
func (p *Process) Running() bool {
	if p.reaped == nil {
		return p.anyLeft() && alive(p.pid)
	}
	select {
	case <-p.reaped:
		return false
	default:
		return true
	}
}

// Signal sends a signal to the main process.
func (p *Process) Signal(signal syscall.Signal) error {
	if !p.Running() {
		return os.ErrProcessDone
	}
	return syscall.Kill(p.pid, signal)
}

// Kill ends the whole process group, including workers that hold the ports after the main process has died. The
// Process cannot be used afterwards.
func (p *Process) Kill() {
	if p.Running() || p.anyLeft() {
		_ = syscall.Kill(-p.pid, syscall.SIGKILL)
	}
	ctx, cancel := context.WithTimeout(context.Background(), killTimeout)
	defer cancel()
	_ = Await(ctx, func() (bool, error) { return !p.anyLeft() && !p.Running(), nil })
	p.close()
}

func (p *Process) anyLeft() bool {
	return errors.Is(syscall.Flock(int(p.lock.Fd()), syscall.LOCK_SH|syscall.LOCK_NB), syscall.EWOULDBLOCK)
}

func (p *Process) close() {
	_ = p.lock.Close()
	_ = p.Log.file.Close()
}

// Await polls until done returns true or an error, or ctx ends. It is for the state of other processes, which send
// no notification.
func Await(ctx context.Context, done func() (bool, error)) error {
	for began := time.Now(); ; {
		if ok, err := done(); ok || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(min(max(time.Since(began)/pausesPerWait, minPause), maxPause)):
		}
	}
}
