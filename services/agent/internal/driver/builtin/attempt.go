package builtin

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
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

var (
	errSilent     = errors.New("the upstream was silent for longer than the read timeout")
	errHungUp     = errors.New("the upstream closed the connection without answering")
	errUnasked    = errors.New("the upstream switched protocols without being asked to")
	errLongHeader = errors.New("the header of the upstream's answer is too long")
)

// attempt is one try to have one node answer a call.
type attempt struct {
	node     *node
	pick     *pick
	pool     *pool
	timeouts options.Timeouts
	ctx      context.Context
	cancel   context.CancelCauseFunc

	// The end of ctx closes conn, unless keepConn is called first. Both are nil until the attempt has connected.
	conn     *nodeConn
	keepConn func() bool
	// silence ends the attempt with errSilent. It runs while the proxy waits for
	// the node, and stands still while it waits for the client.
	silence *time.Timer
	// proceed is nil unless the upload waits for the node to ask for it.
	proceed chan struct{}

	// uploading is set while some of the request's body is still unread.
	uploading atomic.Bool
	// With both sent and received set, the connection is fit for another call.
	sent     atomic.Bool
	received bool
}

func newAttempt(ctx context.Context, node *node, timeouts options.Timeouts, p *pick, pool *pool) *attempt {
	a := &attempt{node: node, pick: p, pool: pool, timeouts: timeouts}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	return a
}

func (a *attempt) send(request *http.Request) (_ *http.Response, err error) {
	if a.conn, err = a.pool.get(a.ctx, a.node.target, a.timeouts.Connect); err != nil {
		return nil, err
	}
	a.keepConn = context.AfterFunc(a.ctx, func() { _ = a.conn.Close() })
	a.silence = time.AfterFunc(a.timeouts.Read, func() { a.cancel(errSilent) })

	// An HTTP/1.0 client may have named no host.
	request.URL.Host = a.node.target
	if request.Body == nil {
		a.write(request)
	} else {
		a.startUpload(*request)
	}
	response, err := a.readHeader(request)
	a.silence.Stop()
	if err != nil {
		return nil, cmp.Or(context.Cause(a.ctx), err)
	}
	if response.StatusCode == http.StatusSwitchingProtocols {
		response.Body = tunnel{a.conn}
	} else {
		response.Body = download{attempt: a, body: response.Body, keepAlive: !response.Close}
	}
	return response, nil
}

// write leaves a failure for the reader to find, since the node may have answered all the same.
func (a *attempt) write(request *http.Request) {
	if request.Write(a.conn.writer) == nil && a.conn.writer.Flush() == nil {
		a.sent.Store(true)
	} else {
		_ = a.conn.CloseWrite()
	}
}

// startUpload writes in the background, so that the node can answer meanwhile.
func (a *attempt) startUpload(request http.Request) {
	if strings.EqualFold(request.Header.Get("Expect"), "100-continue") {
		a.proceed = make(chan struct{}, 1)
	}
	a.uploading.Store(true)
	request.Body = &upload{attempt: a, body: request.Body, held: a.proceed != nil}
	go func() {
		defer time.AfterFunc(longUpload, a.ignoreLongUpload).Stop()
		a.write(&request)
	}()
}

// readHeader passes on the node's interim answers, and returns its final one.
func (a *attempt) readHeader(request *http.Request) (*http.Response, error) {
	for a.conn.allowance.N = http.DefaultMaxHeaderBytes; ; {
		response, err := http.ReadResponse(a.conn.reader, request)
		switch {
		case err != nil && a.conn.allowance.N == 0:
			return nil, errLongHeader
		case errors.Is(err, io.ErrUnexpectedEOF):
			return nil, errHungUp
		case err != nil:
			return nil, err
		case response.StatusCode == http.StatusSwitchingProtocols && request.Header.Get("Upgrade") == "":
			return nil, errUnasked
		case response.StatusCode/100 != 1 || response.StatusCode == http.StatusSwitchingProtocols:
			a.conn.allowance.N = math.MaxInt64
			return response, nil
		}
		// The reverse proxy has set this hook, which returns no error.
		_ = httptrace.ContextClientTrace(a.ctx).Got1xxResponse(response.StatusCode, textproto.MIMEHeader(response.Header))
		if response.StatusCode == http.StatusContinue && len(a.proceed) < cap(a.proceed) {
			a.proceed <- struct{}{}
		}
	}
}

// arrived reports whether the whole of the answer's body has come already.
func (a *attempt) arrived(response *http.Response) bool {
	return response.ContentLength >= 0 && response.ContentLength <= int64(a.conn.reader.Buffered())
}

func (a *attempt) awaitNode() {
	if a.ctx.Err() == nil {
		a.silence.Reset(a.timeouts.Read)
	}
}

// ignoreLongUpload ends the pick, so that the call counts towards no limit and no latency.
func (a *attempt) ignoreLongUpload() {
	if a.uploading.Load() {
		a.pick.end(health.Ignored)
	}
}

func (a *attempt) end() {
	if a.received && a.sent.Load() && a.keepConn() {
		a.pool.put(a.conn)
	}
	if a.cancel(nil); a.silence != nil {
		a.silence.Stop()
	}
	a.node.release()
}
