package process

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// Title returns a process's command line as ps shows it, or "" if it has ended.
func Title(pid int) string {
	cmdline, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return strings.TrimSpace(strings.ReplaceAll(string(cmdline), "\x00", " "))
}

// Children returns the ids of a process's children that are in its process group, as a proxy's workers are.
func Children(parent int) ([]int, error) {
	// The kernel's own list of children is optional, and skips entries while others exit.
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return nil, err
	}
	// Asking for a process's group costs far less than reading its parent.
	group, _ := syscall.Getpgid(parent)
	var children []int
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		if own, _ := syscall.Getpgid(pid); own == group && parentOf(pid) == parent {
			children = append(children, pid)
		}
	}
	return children, nil
}

// alive does not go by the title, which is empty while a process executes itself anew.
func alive(pid int) bool {
	state, _ := status(pid)
	return state != "" && state != "Z" && state != "X"
}

func parentOf(pid int) int {
	_, parent := status(pid)
	return parent
}

func status(pid int) (state string, parent int) {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	// The state and the parent follow the program's name, which may hold anything.
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) < 2 {
		return "", 0
	}
	parent, _ = strconv.Atoi(string(fields[1]))
	return string(fields[0]), parent
}
