package builtin

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/options"
)

const (
	// longUpload is how long an upload may go on before the call's time depends on
	// its client and not on its node.
	longUpload = 100 * time.Millisecond
	// continueTimeout is how long an upload that expects "100 Continue" waits for it.
	continueTimeout = time.Second
)

var errSilent = errors.New("the upstream was silent for longer than the read timeout")

// attempt is one try to have one node answer a call.
type attempt struct {
	node     *node
	pick     *pick
	client   http.ResponseWriter
	timeouts options.Timeouts
	ctx      context.Context
	cancel   context.CancelCauseFunc
	// grpc is set for a gRPC call, whose outcome is known only at its end.
	grpc bool

	// silence ends the attempt with errSilent. It runs while the proxy waits for
	// the node, and stands still while it waits for the client.
	silence *time.Timer
	// uploading is set while some of the request's body is still unread. Both are set only if there is one.
	uploading  atomic.Bool
	longUpload *time.Timer
	// bytes counts the answer's body so far.
	bytes int64
	// stream is the body of an answer over HTTP/2.
	stream io.Closer

	// The rest is for HTTP/1.

	// The end of ctx closes conn, unless keepConn is called first. Both are nil until the attempt has connected.
	conn     *nodeConn
	keepConn func() bool
	// proceed is nil unless the upload waits for the node to ask for it.
	proceed chan struct{}
	// With both sent and received set, the connection is fit for another call.
	sent     atomic.Bool
	received bool
}

func newAttempt(ctx context.Context, node *node, timeouts options.Timeouts, c *call) *attempt {
	a := &attempt{node: node, pick: &c.pick, client: c.client, timeouts: timeouts}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	return a
}

// causeOr returns why the attempt was ended, or err if it was not.
func (a *attempt) causeOr(err error) error { return cmp.Or(context.Cause(a.ctx), err) }

// bodyHasBegun reports whether some of the answer's body is known to have come with its header.
func (a *attempt) bodyHasBegun() bool { return a.conn != nil && a.conn.reader.Buffered() > 0 }

func (a *attempt) startSilence() {
	a.silence = time.AfterFunc(a.timeouts.Read, func() { a.cancel(errSilent) })
}

func (a *attempt) awaitNode() {
	if a.ctx.Err() == nil {
		a.silence.Reset(a.timeouts.Read)
	}
}

// ignoreLongUpload makes the call count towards no limit and no latency.
func (a *attempt) ignoreLongUpload() {
	switch {
	case !a.uploading.Load():
	case a.grpc:
		a.pick.stopClock(false)
	default:
		a.pick.end(health.Ignored)
	}
}

func (a *attempt) end(pool *pool) {
	if a.received && a.sent.Load() && a.keepConn() {
		pool.put(a.conn)
	}
	a.cancel(nil)
	if a.stream != nil {
		_ = a.stream.Close() // This gives what was not read back to the connection's window.
	}
	for _, timer := range []*time.Timer{a.silence, a.longUpload} {
		if timer != nil {
			timer.Stop()
		}
	}
	a.node.release()
}
