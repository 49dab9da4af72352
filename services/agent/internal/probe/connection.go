package probe

import (
	"context"
	"net"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/ballast-lb/ballast/pkg/lbr"
)

// connection is the connection of one try. It keeps the first bytes that it reads, since they show a server of the other protocol.
type connection struct {
	protocol lbr.Protocol
	opening  atomic.Pointer[string]
}

// transport uses no proxy from the environment and follows no redirect, so nothing but the upstream is dialled.
// Its connection is closed when ctx ends.
func (c *connection) transport(ctx context.Context) *http.Transport {
	t := &http.Transport{DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: 1 << 20, Protocols: new(http.Protocols)}
	t.Protocols.SetHTTP1(c.protocol != lbr.H2C)
	t.Protocols.SetUnencryptedHTTP2(c.protocol == lbr.H2C)
	t.DialContext = func(_ context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		return openingKeeper{conn, &c.opening}, nil
	}
	return t
}

// otherProtocol returns the fault of a server that has answered in the other protocol, or "".
func (c *connection) otherProtocol() string {
	// An HTTP/2 server begins with a short frame of this type, which follows three bytes of length.
	const settingsFrame = 4
	switch opening := c.opening.Load(); {
	case opening == nil:
		return ""
	case c.protocol == lbr.H2C && strings.HasPrefix(*opening, "HTTP/1"):
		return "it speaks HTTP/1, and options.ballast.protocol is h2c"
	case c.protocol != lbr.H2C && len(*opening) > 3 && strings.HasPrefix(*opening, "\x00\x00") && (*opening)[3] == settingsFrame:
		return "it speaks HTTP/2, as gRPC servers do; set options.ballast.protocol to h2c"
	default:
		return ""
	}
}

type openingKeeper struct {
	net.Conn
	opening *atomic.Pointer[string]
}

func (k openingKeeper) Read(p []byte) (int, error) {
	const enough = 8
	n, err := k.Conn.Read(p)
	if n > 0 && k.opening.Load() == nil {
		k.opening.Store(new(string(p[:min(n, enough)])))
	}
	return n, err
}
