package nginx

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// openSockets returns the inodes of those of a process's sockets that may be TCP connections.
func openSockets(pid int) (map[uint64]bool, error) {
	inodes, err := listSockets(pid)
	if errors.Is(err, fs.ErrPermission) && os.Geteuid() == 0 {
		return listSocketsAsOwner(pid)
	}
	return inodes, err
}

// listSocketsAsOwner is for root in a container, which may not inspect another user's process. Under root, nginx's
// workers run as another user.
func listSocketsAsOwner(pid int) (map[uint64]bool, error) {
	var owner syscall.Stat_t
	if err := syscall.Stat(fmt.Sprintf("/proc/%d", pid), &owner); err != nil {
		return nil, err
	}
	// The file system ids belong to the thread. Setting them reports no error, and root can always restore its own.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	actAs := func(uid, gid int) { _, _ = syscall.Setfsgid(gid), syscall.Setfsuid(uid) }
	defer actAs(0, os.Getegid())
	actAs(int(owner.Uid), int(owner.Gid))
	return listSockets(pid)
}

// listSockets does not use procfs, which ignores a link that it may not read. A hidden socket would end a drain too early.
func listSockets(pid int) (map[uint64]bool, error) {
	dir := fmt.Sprintf("/proc/%d/fd/", pid)
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	inodes := map[uint64]bool{}
	for _, entry := range entries {
		link, err := os.Readlink(dir + entry.Name())
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if digits, ok := strings.CutPrefix(link, "socket:["); ok && !isUnixSocket(dir+entry.Name()) {
			inode, err := strconv.ParseUint(strings.TrimSuffix(digits, "]"), 10, 64)
			if err != nil {
				return nil, fmt.Errorf("%s%s: %w", dir, entry.Name(), err)
			}
			inodes[inode] = true
		}
	}
	return inodes, nil
}

// isUnixSocket identifies the workers' channels to the master, which avoids a slow search of the TCP table for
// them.
func isUnixSocket(path string) bool {
	protocol := make([]byte, 32)
	length, err := syscall.Getxattr(path, "system.sockprotoname", protocol)
	return err == nil && strings.HasPrefix(string(protocol[:length]), "UNIX")
}

// tcpTable returns the connections in a process's network namespace, by inode. The procfs reader for this is
// deprecated.
func tcpTable(pid int) (map[uint64]socket, error) {
	v4, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp", pid))
	if err != nil {
		return nil, err
	}
	v6, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/tcp6", pid))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return parseTCPTable(string(v4) + string(v6))
}

func parseTCPTable(text string) (map[uint64]socket, error) {
	const (
		localColumn, remoteColumn, stateColumn, inodeColumn = 1, 2, 3, 9
		listenState                                         = "0A"
	)
	table, locals := map[uint64]socket{}, map[uint64]netip.AddrPort{}
	listeners := endpointSet{}
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		// A connection with inode 0 belongs to no process.
		if len(fields) <= inodeColumn || fields[0] == "sl" || fields[inodeColumn] == "0" {
			continue
		}
		local, localErr := parseEndpoint(fields[localColumn])
		remote, remoteErr := parseEndpoint(fields[remoteColumn])
		inode, inodeErr := strconv.ParseUint(fields[inodeColumn], 10, 64)
		if err := errors.Join(localErr, remoteErr, inodeErr); err != nil {
			return nil, fmt.Errorf("read the TCP table's line %q: %w", line, err)
		}
		if fields[stateColumn] == listenState {
			listeners.add(local)
		} else {
			table[inode], locals[inode] = socket{remote: remote}, local
		}
	}
	for inode, s := range table {
		table[inode] = socket{accepted: listeners.has(locals[inode]), localPort: locals[inode].Port(), remote: s.remote}
	}
	return table, nil
}

// parseEndpoint reads hexadecimal ip:port, where the IP is 32-bit words in the machine's byte order.
func parseEndpoint(text string) (netip.AddrPort, error) {
	ipText, portText, _ := strings.Cut(text, ":")
	raw, ipErr := hex.DecodeString(ipText)
	port, portErr := strconv.ParseUint(portText, 16, 16)
	if ipErr != nil || portErr != nil || len(raw) != 4 && len(raw) != 16 {
		return netip.AddrPort{}, fmt.Errorf("%q is not an address", text)
	}
	for word := range slices.Chunk(raw, 4) {
		binary.NativeEndian.PutUint32(word, binary.BigEndian.Uint32(word))
	}
	ip, _ := netip.AddrFromSlice(raw)
	return netip.AddrPortFrom(ip.Unmap(), uint16(port)), nil
}
