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

// workerConns is the open connections of one old worker.
type workerConns struct {
	pid int

	// These three are the result of the last refresh.
	refreshedAt time.Time
	connections []connection
	err         error

	// known is by inode. It avoids reading the TCP table, which is slow, while the worker opens no new socket.
	known map[uint64]knownSocket
}

type knownSocket struct {
	socket
	// isTCP is false for the worker's channels to its master, and for a closed connection.
	isTCP bool
	since time.Time
}

func (w *workerConns) refresh() {
	w.connections, w.err = w.read()
	if !isOld(w.pid) {
		w.connections, w.known, w.err = nil, nil, nil
	}
	w.refreshedAt = time.Now()
}

// read lists the worker's sockets twice, because the worker keeps running. An upstream connection counts only if it
// is in both lists. Otherwise one that closes during the read could be matched with another client.
func (w *workerConns) read() ([]connection, error) {
	began := time.Now()
	first, err := openSockets(w.pid)
	if err != nil {
		return nil, err
	}
	if err := w.identify(first); err != nil {
		return nil, err
	}
	second, err := openSockets(w.pid)
	if err != nil {
		return nil, err
	}
	var connections []connection
	for inode := range first {
		if s := w.known[inode]; s.isTCP && (s.accepted || second[inode]) {
			connections = append(connections, connection{fromClient: s.accepted, remote: s.remote, age: began.Sub(s.since)})
		}
	}
	return connections, nil
}

// identify makes known describe exactly these sockets.
func (w *workerConns) identify(inodes map[uint64]bool) error {
	known, missing := make(map[uint64]knownSocket, len(inodes)), map[uint64]bool{}
	for inode := range inodes {
		if s, ok := w.known[inode]; ok {
			known[inode] = s
		} else {
			known[inode], missing[inode] = knownSocket{}, true
		}
	}
	// The kernel can skip an entry while its table changes, so a missing socket is looked for twice.
	for try := 0; try < 2 && len(missing) > 0; try++ {
		table, err := tcpTable(w.pid)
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
	w.known = known
	return nil
}
