package process

import (
	"strings"
	"syscall"

	"github.com/prometheus/procfs"
)

// Title returns a process's command line as ps shows it, or "" if it has ended.
func Title(pid int) string {
	proc, err := procfs.NewProc(pid)
	if err != nil {
		return ""
	}
	args, _ := proc.CmdLine()
	return strings.TrimSpace(strings.Join(args, " "))
}

// Children returns the ids of a process's children that are in its process group, as a proxy's workers are.
func Children(parent int) (children []int, err error) {
	// The kernel's own list of children is optional, and skips entries while other children exit.
	procs, err := procfs.AllProcs()
	if err != nil {
		return nil, err
	}
	group, _ := syscall.Getpgid(parent)
	for _, proc := range procs {
		// Getpgid costs far less than Stat, so it filters first.
		if own, _ := syscall.Getpgid(proc.PID); own != group {
			continue
		}
		if stat, err := proc.Stat(); err == nil && stat.PPID == parent {
			children = append(children, proc.PID)
		}
	}
	return children, nil
}

// alive does not use the title, which is empty while a process calls exec.
func alive(pid int) bool {
	proc, err := procfs.NewProc(pid)
	if err != nil {
		return false
	}
	stat, err := proc.Stat()
	return err == nil && stat.State != "Z" && stat.State != "X"
}
