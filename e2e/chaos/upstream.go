package chaos

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	healthPath = "/healthz"
	// callTime keeps calls open while their upstream is removed.
	callTime = 10 * time.Millisecond
)

// upstream answers each call with its address and the moment. It holds its port until the test ends.
type upstream struct {
	load *Load
	addr string
	// listen ends the time in which it refuses connections.
	listen     func()
	ready, bad atomic.Bool
}

func (l *Load) newUpstream(host netip.Addr) *upstream {
	u := &upstream{load: l, addr: netip.AddrPortFrom(host, 0).String(), listen: func() {}}
	socket, addr, err := bind(host)
	if err != nil {
		l.t.Errorf("cannot bind to %s: %v", host, err)
		return u
	}
	server := &http.Server{Handler: u}
	u.addr, u.listen = addr.String(), sync.OnceFunc(func() {
		defer socket.Close()
		if err := syscall.Listen(int(socket.Fd()), syscall.SOMAXCONN); err != nil {
			l.t.Error(err)
		} else if listener, err := net.FileListener(socket); err != nil {
			l.t.Error(err)
		} else {
			go func() { _ = server.Serve(listener) }()
		}
	})
	// A closed server closes any listener that it is given, and a late start then does nothing.
	l.t.Cleanup(func() { _ = server.Close(); u.listen() })
	return u
}

// bind takes a free port without listening on it, which package net cannot do.
func bind(host netip.Addr) (socket *os.File, addr netip.AddrPort, err error) {
	// A process that is started meanwhile must not inherit the socket.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, addr, err
	}
	syscall.CloseOnExec(fd)
	socket = os.NewFile(uintptr(fd), "upstream")
	err = syscall.Bind(fd, &syscall.SockaddrInet4{Addr: host.As4()})
	bound, nameErr := syscall.Getsockname(fd)
	if err != nil || nameErr != nil {
		return nil, addr, errors.Join(err, nameErr, socket.Close())
	}
	return socket, netip.AddrPortFrom(host, uint16(bound.(*syscall.SockaddrInet4).Port)), nil
}

// start makes the upstream pass health checks.
func (u *upstream) start() {
	u.ready.Store(true)
	u.listen()
}

// ServeHTTP answers calls even before the upstream is ready, so that one which gets past a gate shows.
func (u *upstream) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case r.URL.Path == healthPath && u.ready.Load():
		u.load.note(func(h *History) { h.Passes[u.addr] = append(h.Passes[u.addr], u.load.Now()) })
		return
	case r.URL.Path == healthPath:
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	case r.URL.RawQuery != "prompt":
		time.Sleep(callTime)
	}
	if u.bad.Load() {
		w.WriteHeader(http.StatusInternalServerError)
	}
	fmt.Fprintln(w, u.addr, int64(u.load.Now()))
}
