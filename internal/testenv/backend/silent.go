package backend

import (
	"cmp"
	"net"
	"syscall"
	"testing"
	"time"
)

// Silent is a listener that answers no attempt to connect, like a host that is off.
type Silent struct{ *net.TCPListener }

// StartSilent listens on a free loopback port until the test ends, and fills the kernel's queue for it.
func StartSilent(t testing.TB) Silent {
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	s := Silent{listener}
	if err := s.setQueue(1); err != nil {
		t.Fatal(err)
	}
	for range 20 {
		// A connection keeps its place until it is accepted. Once the queue is full, the attempts time out.
		if conn, err := net.DialTimeout("tcp", s.Addr().String(), 20*time.Millisecond); err == nil {
			_ = conn.Close()
		}
	}
	return s
}

// Revive lets connections through again.
func (s Silent) Revive() error { return s.setQueue(syscall.SOMAXCONN) }

func (s Silent) setQueue(length int) (listenErr error) {
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	err = raw.Control(func(fd uintptr) { listenErr = syscall.Listen(int(fd), length) })
	return cmp.Or(err, listenErr)
}
