package rig

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Process is a running program.
type Process struct {
	command *exec.Cmd
	exited  chan struct{}
}

// start runs a program in a folder, where its output goes too. It has none of the caller's Ballast settings.
func (l *Lab) start(dir string, env []string, program string, args ...string) (*Process, error) {
	output, err := os.Create(filepath.Join(dir, "output"))
	if err != nil {
		return nil, err
	}
	defer output.Close()
	p := &Process{command: exec.Command(program, args...), exited: make(chan struct{})}
	inherited := slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "BALLAST_") })
	p.command.Dir, p.command.Env, p.command.Stdout, p.command.Stderr = dir, slices.Concat(inherited, env), output, output
	if err := p.command.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.command.Wait()
		close(p.exited)
	}()
	l.Defer(func() { p.Stop(syscall.SIGTERM) })
	return p, nil
}

// Stop sends a signal, and returns once the process has ended.
func (p *Process) Stop(signal syscall.Signal) {
	_ = p.command.Process.Signal(signal)
	select {
	case <-p.exited:
	case <-time.After(patience):
		_ = p.command.Process.Kill()
		<-p.exited
	}
}

// await waits for the process to pass a check. If it never does, the error ends with its last output.
func (p *Process) await(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-p.exited:
			cancel()
		case <-ctx.Done():
		}
	}()
	err := Await(ctx, 10*time.Millisecond, check)
	if err != nil {
		output, _ := os.ReadFile(filepath.Join(p.command.Dir, "output"))
		return fmt.Errorf("%s: %w\n%s", p.command, err, output[max(len(output)-2000, 0):])
	}
	return nil
}

func (p *Process) pid() string { return strconv.Itoa(p.command.Process.Pid) }

func readProc(pid, name string) string {
	text, _ := os.ReadFile(filepath.Join("/proc", pid, name))
	return string(text)
}

// descendants lists a process's children, and theirs.
func descendants(pid string) (all []string) {
	threads, _ := os.ReadDir(filepath.Join("/proc", pid, "task"))
	for _, thread := range threads {
		for child := range strings.FieldsSeq(readProc(pid, "task/"+thread.Name()+"/children")) {
			all = append(append(all, child), descendants(child)...)
		}
	}
	return all
}

// CPU returns the processor time that the process and its living descendants have used.
func (p *Process) CPU() (used time.Duration, err error) {
	const tick = 10 * time.Millisecond
	for _, pid := range append(descendants(p.pid()), p.pid()) {
		_, stat, _ := strings.Cut(readProc(pid, "stat"), ") ")
		var user, system int64
		if fields := strings.Fields(stat); len(fields) < 13 {
			return 0, fmt.Errorf("%s: process %s has ended", p.command, pid)
		} else if _, err := fmt.Sscan(fields[11]+" "+fields[12], &user, &system); err != nil {
			return 0, err
		}
		used += time.Duration(user+system) * tick
	}
	return used, nil
}

// CPUDuring returns the processor time that the processes use, together, while work runs.
func CPUDuring(work func() error, processes ...*Process) (time.Duration, error) {
	total := func() (sum time.Duration, err error) {
		for _, p := range processes {
			used, err := p.CPU()
			if err != nil {
				return 0, err
			}
			sum += used
		}
		return sum, nil
	}
	before, err := total()
	if err != nil {
		return 0, err
	}
	if err := work(); err != nil {
		return 0, err
	}
	after, err := total()
	return after - before, err
}

// PeakResidentMB returns the most memory that the process has had resident, mapped files included.
func (p *Process) PeakResidentMB() (float64, error) {
	_, text, _ := strings.Cut(readProc(p.pid(), "status"), "VmHWM:")
	var kibibytes float64
	if _, err := fmt.Sscan(text, &kibibytes); err != nil {
		return 0, fmt.Errorf("%s: read its memory: %w", p.command, err)
	}
	return kibibytes * 1024 / 1e6, nil
}
