package handover

import (
	"errors"
	"net"
	"os"
	"sync"
	"syscall"
)

// sockets holds descriptors by name. They are not files, because Go may make a file's socket block, in every process
// that shares it.
type sockets map[string]int

func (s sockets) close() {
	for _, fd := range s {
		_ = syscall.Close(fd)
	}
	clear(s)
}

func duplicate(fd int) (int, error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	copied, err := syscall.Dup(fd)
	if err == nil {
		syscall.CloseOnExec(copied)
	}
	return copied, err
}

// Listen returns the TCP socket that the previous generation had at an address, or else a new one. It accepts nothing
// before the handover is committed, so a process that fails to come up takes no connection with it.
func (g *Generation) Listen(addr string) (net.Listener, error) { return g.ListenAs(addr, addr) }

// ListenAs is Listen for a socket that is known by a name, because its address has no fixed port.
func (g *Generation) ListenAs(name, addr string) (net.Listener, error) {
	listener, err := open(g, "tcp "+name, net.FileListener, func() (net.Listener, error) { return net.Listen("tcp", addr) })
	if err != nil {
		return nil, err
	}
	return &gatedListener{Listener: listener, committed: g.committed, closed: make(chan struct{})}, nil
}

// ListenPacket returns the socket that the previous generation had under a name, with the datagrams that it has not read.
// If there is none, it returns one from listen.
func (g *Generation) ListenPacket(name string, listen func() (net.PacketConn, error)) (net.PacketConn, error) {
	return open(g, "packet "+name, net.FilePacketConn, listen)
}

func open[Socket any](g *Generation, name string, inherit func(*os.File) (Socket, error), create func() (Socket, error)) (socket Socket, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if fd, ok := g.inherited[name]; ok {
		if fd, err = duplicate(fd); err != nil {
			return socket, err
		}
		file := os.NewFile(uintptr(fd), name)
		defer file.Close()
		socket, err = inherit(file)
	} else {
		socket, err = create()
	}
	if conn, ok := any(socket).(syscall.Conn); ok && err == nil {
		g.sockets[name] = conn
	}
	return socket, err
}

// export duplicates the sockets that are still open, so that they stay open through a handover.
func (g *Generation) export() (sockets, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	exported := sockets{}
	for name, conn := range g.sockets {
		var copied int
		var dupErr error
		raw, err := conn.SyscallConn()
		if err == nil {
			err = raw.Control(func(fd uintptr) { copied, dupErr = duplicate(int(fd)) })
		}
		if errors.Is(err, net.ErrClosed) {
			continue
		}
		if err := errors.Join(err, dupErr); err != nil {
			exported.close()
			return nil, err
		}
		exported[name] = copied
	}
	return exported, nil
}

type gatedListener struct {
	net.Listener
	committed <-chan struct{}
	closed    chan struct{}
	closing   sync.Once
}

func (l *gatedListener) Accept() (net.Conn, error) {
	select {
	case <-l.committed:
	case <-l.closed:
	}
	return l.Listener.Accept()
}

func (l *gatedListener) Close() error {
	defer l.closing.Do(func() { close(l.closed) })
	return l.Listener.Close()
}
