package process

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
)

// FindProgram returns the absolute path of the given binary or, if that is empty, of the installed program.
func FindProgram(program, binary string) (string, error) {
	path, err := exec.LookPath(cmp.Or(binary, program))
	if err != nil && binary == "" {
		// Only root has this folder on its PATH.
		path, err = exec.LookPath("/usr/sbin/" + program)
	}
	if err != nil {
		return "", fmt.Errorf("cannot find %s: install it, or give its path in BALLAST_PROXY_BINARY: %w", program, err)
	}
	return filepath.Abs(path)
}

// ListenAddr resolves the host:port where a program is to take traffic.
func ListenAddr(program, addr string) (netip.AddrPort, error) {
	resolved, err := net.ResolveTCPAddr("tcp", addr)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("%s cannot listen on %q: %w", program, addr, err)
	}
	if resolved.Port == 0 {
		return netip.AddrPort{}, fmt.Errorf("%s cannot listen on %q: it needs a port other than 0", program, addr)
	}
	ip := cmp.Or(resolved.AddrPort().Addr().Unmap(), netip.IPv4Unspecified())
	return netip.AddrPortFrom(ip, uint16(resolved.Port)), nil
}
