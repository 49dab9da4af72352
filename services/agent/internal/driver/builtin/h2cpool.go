package builtin

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"
)

var (
	errNotH2C    = errors.New("the upstream does not speak HTTP/2 without TLS, which options.ballast.protocol asks for")
	errNoStreams = errors.New("the upstream takes no calls on a new HTTP/2 connection")
)

// h2cPool keeps the HTTP/2 connections to nodes, each of which carries many calls at once.
// It stands in for an [http.Transport], which may send a call twice.
type h2cPool struct {
	resolver *net.Resolver
	// dials makes the calls that find no room at a node share one new connection.
	dials singleflight.Group
	// open ends when the pool is closed, which closes its connections.
	open  context.Context
	close context.CancelFunc

	mu sync.Mutex
	// conns holds, by target, the connections that may get more calls. Each closes by itself once it has idled.
	conns map[string][]*h2cConn
}

// h2cConn is an HTTP/2 connection to a node.
type h2cConn struct {
	*http.ClientConn
	target  string
	retires retirement
}

func newH2CPool(resolver *net.Resolver) *h2cPool {
	p := &h2cPool{resolver: resolver, conns: map[string][]*h2cConn{}}
	p.open, p.close = context.WithCancel(context.Background())
	return p
}

// get returns a connection with room reserved for one call, which the caller must make. Its error is a [*connectError].
func (p *h2cPool) get(ctx context.Context, target string, timeout time.Duration) (*h2cConn, error) {
	for {
		if c := p.reserve(target); c != nil {
			return c, nil
		}
		select {
		case dialed := <-p.dials.DoChan(target, func() (any, error) { return nil, p.dial(target, timeout) }):
			if dialed.Err != nil {
				return nil, &connectError{dialed.Err}
			}
		case <-ctx.Done():
			return nil, &connectError{ctx.Err()}
		}
	}
}

func (p *h2cPool) reserve(target string) *h2cConn {
	p.mu.Lock()
	conns := p.conns[target]
	p.mu.Unlock()
	// Reserve may call the hook that retires a connection, so it runs without the lock.
	for _, c := range conns {
		if c.retires.passed() {
			p.retire(c)
		} else if c.Reserve() == nil {
			return c
		}
	}
	return nil
}

// retire gives the connection no more calls. Those that it has go on.
func (p *h2cPool) retire(c *h2cConn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// The slice is copied, since reserve may be reading it.
	p.conns[c.target] = slices.DeleteFunc(slices.Clone(p.conns[c.target]), func(other *h2cConn) bool { return other == c })
	if len(p.conns[c.target]) == 0 {
		delete(p.conns, c.target)
	}
}

// dial adds a connection once the node has said how many calls it takes. A call that was sent sooner could be refused.
func (p *h2cPool) dial(target string, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(p.open, timeout)
	defer cancel()
	socket, err := (&net.Dialer{Resolver: p.resolver}).DialContext(ctx, "tcp", target)
	if err != nil {
		return err
	}
	greeting := &greetingConn{Conn: socket, reader: bufio.NewReader(socket), greeted: make(chan error, 1)}
	keep := context.AfterFunc(ctx, func() { _ = socket.Close() })
	conn, err := h2cTransport(greeting).NewClientConn(ctx, "http", target)
	if err == nil {
		err = <-greeting.greeted
	}
	if !keep() {
		err = fmt.Errorf("waiting for the upstream's HTTP/2 settings: %w", ctx.Err())
	}
	if err == nil && conn.Available() == 0 {
		err = errNoStreams
	}
	if err != nil {
		_ = socket.Close()
		return err
	}
	p.add(&h2cConn{ClientConn: conn, target: target, retires: retirementOf(target)})
	return nil
}

func (p *h2cPool) add(c *h2cConn) {
	p.mu.Lock()
	p.conns[c.target] = append(p.conns[c.target], c)
	p.mu.Unlock()
	forget := context.AfterFunc(p.open, func() { _ = c.Close() })
	c.SetStateHook(func(*http.ClientConn) {
		if c.Err() != nil {
			forget()
			p.retire(c)
		}
	})
}

// h2cTransport returns the settings for one connection. It sends no pings, for which gRPC servers close a connection.
func h2cTransport(socket net.Conn) *http.Transport {
	transport := &http.Transport{
		DialContext:            func(context.Context, string, string) (net.Conn, error) { return socket, nil },
		DisableCompression:     true,
		IdleConnTimeout:        nodeIdleTimeout,
		ExpectContinueTimeout:  continueTimeout,
		MaxResponseHeaderBytes: http.DefaultMaxHeaderBytes,
		Protocols:              new(http.Protocols),
		HTTP2:                  &http.HTTP2Config{MaxReceiveBufferPerStream: streamWindow},
	}
	transport.Protocols.SetUnencryptedHTTP2(true)
	return transport
}

// greetingConn reports when a node's first frame, which has its settings, has been acted on.
type greetingConn struct {
	net.Conn
	reader  *bufio.Reader
	greeted chan error
	reads   int
	written bool
}

// Write waits for the node's answer to the first one. Go would count that wait as idle time, and cut it short.
func (c *greetingConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if c.written || err != nil {
		return n, err
	}
	c.written = true
	// A frame starts with its length in three bytes, of which the first is zero for any likely settings.
	if first, err := c.reader.Peek(1); err != nil || first[0] != 0 {
		return n, errors.Join(errNotH2C, err)
	}
	return n, nil
}

func (c *greetingConn) Read(p []byte) (int, error) {
	// The connection's one reader comes back for more only when it has dealt with what it has.
	if c.reads = min(c.reads+1, 3); c.reads == 2 {
		c.report(nil)
	}
	return c.reader.Read(p)
}

func (c *greetingConn) report(err error) {
	select {
	case c.greeted <- err:
	default:
	}
}

// Close may come between the first two reads, if the first frame is an error.
func (c *greetingConn) Close() error {
	c.report(errNotH2C)
	return c.Conn.Close()
}
