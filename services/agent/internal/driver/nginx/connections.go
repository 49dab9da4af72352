package nginx

import (
	"net/netip"
	"time"
)

// maxSearches is how many readings of the TCP table must lack a socket before it counts as closed. The kernel can skip
// an entry while its table changes, and a socket that is overlooked would end a drain too early.
const maxSearches = 8

// socket is an entry in the kernel's table of TCP connections.
type socket struct {
	accepted  bool
	localPort uint16
	remote    netip.AddrPort
}

// workerConns is the open connections of one old worker.
type workerConns struct {
	pid int
	// http2Ports holds the ports on which it may take HTTP/2.
	http2Ports map[uint16]bool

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
	// misses counts the readings of the TCP table that lacked it.
	misses int
}

func (s knownSocket) isUnidentified() bool { return !s.isTCP && s.misses < maxSearches }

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
	if err := w.identify(first, tcpTable); err != nil {
		return nil, err
	}
	second, err := openSockets(w.pid)
	if err != nil {
		return nil, err
	}
	return w.list(second, began), nil
}

// list describes the known sockets, given the sockets that are still open.
func (w *workerConns) list(open map[uint64]bool, now time.Time) (connections []connection) {
	for inode, s := range w.known {
		switch {
		case s.isUnidentified():
			connections = append(connections, connection{unidentified: true})
		case s.isTCP && (s.accepted || open[inode]):
			connections = append(connections, connection{
				fromClient: s.accepted, multiplexed: s.accepted && w.http2Ports[s.localPort], remote: s.remote, age: now.Sub(s.since),
			})
		}
	}
	return connections
}

// identify makes known describe exactly these sockets.
func (w *workerConns) identify(inodes map[uint64]bool, readTable func(pid int) (map[uint64]socket, error)) error {
	known := make(map[uint64]knownSocket, len(inodes))
	var table map[uint64]socket
	for inode := range inodes {
		s := w.known[inode]
		if s.isUnidentified() {
			if table == nil {
				var err error
				if table, err = readTable(w.pid); err != nil {
					return err
				}
			}
			if s.socket, s.isTCP = table[inode]; s.isTCP {
				s.since = time.Now()
			} else {
				s.misses++
			}
		}
		known[inode] = s
	}
	w.known = known
	return nil
}
