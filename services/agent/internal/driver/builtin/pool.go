package builtin

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"
)

const (
	// nodeIdleTimeout is below the keep-alive time of common servers, so the proxy
	// is the one to close an idle connection. If the node closed it just as a call
	// went out, that call would fail, since no call is sent twice.
	nodeIdleTimeout = time.Second
	mostIdlePerNode = 1024
	// namedLifetime is how long a connection that was made by host name is reused. The name may have moved since.
	namedLifetime = 10 * time.Second
)

// connectError is a failure from before the node had taken the call.
type connectError struct{ err error }

func (e *connectError) Error() string { return e.err.Error() }
func (e *connectError) Unwrap() error { return e.err }

// pool keeps connections to nodes between calls.
//
// It stands in for an [http.Transport], which may send a call twice, and passes
// each one through two more goroutines at a cost that `make bench` shows.
type pool struct {
	resolver *net.Resolver

	mu sync.Mutex
	// idle has each target's most recently used connection last. It is nil once the pool is closed.
	idle map[string][]*nodeConn
}

// nodeConn is a connection to a node.
type nodeConn struct {
	*net.TCPConn
	target string
	// reader reads through allowance, which bounds an answer's header.
	reader    *bufio.Reader
	allowance io.LimitedReader
	writer    *bufio.Writer
	// expiry runs while the connection is idle.
	expiry  *time.Timer
	retires retirement
}

// retirement is when the reuse of a connection ends. It is zero if the target is an IP address.
type retirement time.Time

func retirementOf(target string) retirement {
	if _, err := netip.ParseAddrPort(target); err == nil {
		return retirement{}
	}
	return retirement(time.Now().Add(namedLifetime))
}

func (r retirement) passed() bool { return !time.Time(r).IsZero() && time.Now().After(time.Time(r)) }

func newPool(resolver *net.Resolver) *pool {
	return &pool{resolver: resolver, idle: map[string][]*nodeConn{}}
}

// use calls send with a connection, which the caller must then close or put back. Its error is a [*connectError].
func (p *pool) use(ctx context.Context, target string, timeout time.Duration, send func(*nodeConn)) error {
	for c := p.take(target); c != nil; c = p.take(target) {
		if c.sendIfQuiet(send) {
			return nil
		}
		_ = c.Close()
	}
	c, err := p.dial(ctx, target, timeout)
	if err != nil {
		return &connectError{err}
	}
	send(c)
	return nil
}

func (p *pool) dial(ctx context.Context, target string, timeout time.Duration) (*nodeConn, error) {
	conn, err := (&net.Dialer{Timeout: timeout, Resolver: p.resolver}).DialContext(ctx, "tcp", target)
	if err != nil {
		return nil, err
	}
	c := &nodeConn{TCPConn: conn.(*net.TCPConn), target: target, allowance: io.LimitedReader{R: conn}, writer: bufio.NewWriter(conn)}
	c.reader, c.retires = bufio.NewReader(&c.allowance), retirementOf(target)
	c.expiry = time.AfterFunc(nodeIdleTimeout, func() { p.expire(c) })
	return c, nil
}

func (p *pool) take(target string) *nodeConn {
	p.mu.Lock()
	defer p.mu.Unlock()
	idle := p.idle[target]
	if len(idle) == 0 {
		return nil
	}
	c := idle[len(idle)-1]
	p.drop(target, len(idle)-1)
	return c
}

func (p *pool) drop(target string, i int) {
	if p.idle[target] = slices.Delete(p.idle[target], i, i+1); len(p.idle[target]) == 0 {
		delete(p.idle, target)
	}
}

func (p *pool) put(c *nodeConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.idle == nil || len(p.idle[c.target]) >= mostIdlePerNode || c.retires.passed() {
		_ = c.Close()
		return
	}
	p.idle[c.target] = append(p.idle[c.target], c)
	c.expiry.Reset(nodeIdleTimeout)
}

// expire leaves alone a connection that is in use.
func (p *pool) expire(c *nodeConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if i := slices.Index(p.idle[c.target], c); i >= 0 {
		p.drop(c.target, i)
		_ = c.Close()
	}
}

func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, idle := range p.idle {
		for _, c := range idle {
			_ = c.Close()
		}
	}
	p.idle = nil
}

// sendIfQuiet calls send unless the node has closed the connection or sent something unasked. It then waits until there
// is something to read. The one read that finds nothing serves both ends, which saves each call a system call.
func (c *nodeConn) sendIfQuiet(send func(*nodeConn)) (sent bool) {
	raw, err := c.SyscallConn()
	if err != nil || c.reader.Buffered() > 0 {
		return false
	}
	// The next read meets the same error, if there is one.
	_ = raw.Read(func(fd uintptr) (done bool) {
		if sent {
			return true
		}
		_, err := syscall.Read(int(fd), make([]byte, 1))
		if sent = errors.Is(err, syscall.EAGAIN); sent {
			send(c)
		}
		return !sent
	})
	return sent
}
