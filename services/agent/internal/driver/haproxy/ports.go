package haproxy

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"

	"github.com/ballast-lb/ballast/services/agent/internal/driver"
)

// checkPorts refuses a change whose templates bind a port that is taken. HAProxy's check
// passes such a change, and its reload then closes every other port for two seconds.
func checkPorts(before, changed renderedServices) error {
	held, owners := map[string]bool{}, map[string]string{} // by port, and by address
	for id, s := range before {
		_, isChanged := changed[id]
		for _, bind := range s.layout.binds {
			held[portOf(bind)] = true
			if !isChanged {
				owners[tcpAddress(bind)] = id
			}
		}
	}
	for _, s := range changed {
		if s == nil {
			continue
		}
		for _, bind := range s.layout.binds {
			addr := tcpAddress(bind)
			var err error
			if owner, taken := owners[addr]; taken && owner != s.ID() {
				err = fmt.Errorf("cannot bind %s: it belongs to the service %q", bind, owner)
			} else if !held[portOf(bind)] && inUse(addr) {
				err = fmt.Errorf("cannot bind %s: %w", bind, syscall.EADDRINUSE)
			}
			if err != nil {
				return &driver.Error{Step: driver.StepCheck, ServiceID: s.ID(), Err: err}
			}
			owners[addr] = s.ID()
		}
	}
	return nil
}

// inUse ignores other errors, because HAProxy may have permissions that the agent lacks.
func inUse(addr string) bool {
	listener, err := net.Listen("tcp", addr)
	if err == nil {
		_ = listener.Close()
	}
	return errors.Is(err, syscall.EADDRINUSE)
}

func portOf(bind string) string { return bind[strings.LastIndexByte(bind, ':')+1:] }

// tcpAddress spells a bind line's address as Go does.
func tcpAddress(bind string) string {
	for _, prefix := range []string{"ipv4@", "ipv6@", "tcp@", "tcp4@", "tcp6@", "*"} {
		bind = strings.TrimPrefix(bind, prefix)
	}
	if colon := strings.LastIndexByte(bind, ':'); colon >= 0 {
		return net.JoinHostPort(strings.Trim(bind[:colon], "[]"), bind[colon+1:])
	}
	return bind
}
