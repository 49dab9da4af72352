package membership

import (
	"slices"
	"strconv"
	"strings"
)

// These are Linux's numbers, which Docker's events carry, wherever this program runs.
const (
	sigint, sigkill, sigterm = 2, 9, 15
	sigrtmin, sigrtmax       = 34, 64
)

// signalNames starts at signal 1.
var signalNames = strings.Fields(`HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT
	CHLD CONT STOP TSTP TTIN TTOU URG XCPU XFSZ VTALRM PROF WINCH IO PWR SYS`)

// signalNumber returns 0 for what is not a signal.
func signalNumber(signal string) int {
	name := strings.TrimPrefix(strings.ToUpper(signal), "SIG")
	for prefix, base := range map[string]int{"RTMIN": sigrtmin, "RTMAX": sigrtmax} {
		if rest, found := strings.CutPrefix(name, prefix); found {
			offset, _ := strconv.Atoi(rest) // The name alone has none.
			return base + offset
		}
	}
	if number, err := strconv.Atoi(name); err == nil {
		return number
	}
	return slices.Index(signalNames, name) + 1
}

// stops reports whether a signal tells the container to end. Others, such as SIGHUP, commonly ask for a reload.
func (c Container) stops(signal int) bool {
	return signal == sigterm || signal == sigkill || signal == sigint || signal != 0 && signal == signalNumber(c.StopSignal)
}
