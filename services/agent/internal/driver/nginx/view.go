package nginx

import (
	"net/netip"
	"time"
)

// socket is an entry in the kernel's table of TCP connections.
type socket struct {
	accepted bool
	remote   netip.AddrPort
}

// workerView is what one retired worker has open.
type workerView struct {
	pid int

	// These three are the outcome of the last look.
	lookedAt    time.Time
	connections []connection
	err         error

	// known is by inode. It saves reading the table, which is slow, while the worker opens nothing new.
	known map[uint64]knownSocket
}

type knownSocket struct {
	socket
	// isTCP is false for the worker's channels to its master, and for a connection that is over.
	isTCP bool
	since time.Time
}

func (v *workerView) look() {
	v.connections, v.err = v.read()
	if !isRetired(v.pid) {
		v.connections, v.known, v.err = nil, nil, nil
	}
	v.lookedAt = time.Now()
}

// read lists the worker's sockets twice, since it works on meanwhile. An
// upstream's connection counts only if it is in both lists, so that one which
// closes half way cannot stand in for another client's.
func (v *workerView) read() ([]connection, error) {
	began := time.Now()
	first, err := openSockets(v.pid)
	if err != nil {
		return nil, err
	}
	if err := v.identify(first); err != nil {
		return nil, err
	}
	second, err := openSockets(v.pid)
	if err != nil {
		return nil, err
	}
	var connections []connection
	for inode := range first {
		if s := v.known[inode]; s.isTCP && (s.accepted || second[inode]) {
			connections = append(connections, connection{fromClient: s.accepted, remote: s.remote, age: began.Sub(s.since)})
		}
	}
	return connections, nil
}

// identify makes known describe exactly these sockets.
func (v *workerView) identify(inodes map[uint64]bool) error {
	known, missing := make(map[uint64]knownSocket, len(inodes)), map[uint64]bool{}
	for inode := range inodes {
		if s, ok := v.known[inode]; ok {
			known[inode] = s
		} else {
			known[inode], missing[inode] = knownSocket{}, true
		}
	}
	// The kernel can skip an entry while its table changes, so one miss proves nothing.
	for try := 0; try < 2 && len(missing) > 0; try++ {
		table, err := tcpTable(v.pid)
		if err != nil {
			return err
		}
		for inode := range missing {
			if s, ok := table[inode]; ok {
				known[inode] = knownSocket{socket: s, isTCP: true, since: time.Now()}
				delete(missing, inode)
			}
		}
	}
	v.known = known
	return nil
}
