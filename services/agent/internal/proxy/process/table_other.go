//go:build !linux

package process

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
)

// Title returns a process's command line as ps shows it, or "" if it has ended.
func Title(pid int) string {
	output, _ := exec.Command("ps", "-ww", "-o", "state=", "-o", "command=", "-p", strconv.Itoa(pid)).Output()
	state, title, _ := strings.Cut(strings.TrimSpace(string(output)), " ")
	if strings.HasPrefix(state, "Z") {
		return ""
	}
	return strings.TrimSpace(title)
}

// Children returns the ids of a process's children.
func Children(parent int) ([]int, error) {
	output, err := exec.Command("ps", "-ax", "-o", "pid=", "-o", "ppid=").Output()
	if err != nil {
		return nil, fmt.Errorf("list processes with ps: %w", err)
	}
	var children []int
	for line := range strings.Lines(string(output)) {
		var pid, ppid int
		if _, err := fmt.Sscan(line, &pid, &ppid); err == nil && ppid == parent {
			children = append(children, pid)
		}
	}
	return children, nil
}

func alive(pid int) bool { return Title(pid) != "" }
