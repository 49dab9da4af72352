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
	// longUpload is how long an upload may go on before the call's time tells of
	// its client and not of its node.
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

// try is one attempt to have one node answer a call.
type try struct {
	node     *node
	pick     *pick
	pool     *pool
	timeouts options.Timeouts
	ctx      context.Context
	cancel   context.CancelCauseFunc

	// The end of ctx closes conn, unless spare is called first. Both are nil until the try has connected.
	conn  *nodeConn
	spare func() bool
	// silence ends the try with errSilent. It runs while the proxy waits for
	// the node, and stands still while it waits for the client.
	silence *time.Timer
	// proceed is nil unless the upload waits for the node's word.
	proceed chan struct{}

	// uploading is set while some of the request's body is still unread.
	uploading atomic.Bool
	// With both sent and received set, the connection is fit for another call.
	sent     atomic.Bool
	received bool
}

func newTry(ctx context.Context, node *node, timeouts options.Timeouts, p *pick, pool *pool) *try {
	t := &try{node: node, pick: p, pool: pool, timeouts: timeouts}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	return t
}

func (t *try) send(request *http.Request) (_ *http.Response, err error) {
	if t.conn, err = t.pool.get(t.ctx, t.node.target, t.timeouts.Connect); err != nil {
		return nil, err
	}
	t.spare = context.AfterFunc(t.ctx, func() { _ = t.conn.Close() })
	t.silence = time.AfterFunc(t.timeouts.Read, func() { t.cancel(errSilent) })

	// An HTTP/1.0 client may have named no host.
	request.URL.Host = t.node.target
	if request.Body == nil {
		t.write(request)
	} else {
		t.startUpload(*request)
	}
	response, err := t.readHeader(request)
	t.silence.Stop()
	if err != nil {
		return nil, cmp.Or(context.Cause(t.ctx), err)
	}
	if response.StatusCode == http.StatusSwitchingProtocols {
		response.Body = tunnel{t.conn}
	} else {
		response.Body = download{try: t, body: response.Body, keepAlive: !response.Close}
	}
	return response, nil
}

// write leaves a failure for the reader to find, since the node may have answered all the same.
func (t *try) write(request *http.Request) {
	if request.Write(t.conn.writer) == nil && t.conn.writer.Flush() == nil {
		t.sent.Store(true)
	} else {
		_ = t.conn.CloseWrite()
	}
}

// startUpload writes in the background, so that the node can answer meanwhile.
func (t *try) startUpload(request http.Request) {
	if strings.EqualFold(request.Header.Get("Expect"), "100-continue") {
		t.proceed = make(chan struct{}, 1)
	}
	t.uploading.Store(true)
	request.Body = &upload{try: t, body: request.Body, held: t.proceed != nil}
	go func() {
		defer time.AfterFunc(longUpload, t.excuseLongUpload).Stop()
		t.write(&request)
	}()
}

// readHeader passes on the node's interim answers, and returns its final one.
func (t *try) readHeader(request *http.Request) (*http.Response, error) {
	for t.conn.allowance.N = http.DefaultMaxHeaderBytes; ; {
		response, err := http.ReadResponse(t.conn.reader, request)
		switch {
		case err != nil && t.conn.allowance.N == 0:
			return nil, errLongHeader
		case errors.Is(err, io.ErrUnexpectedEOF):
			return nil, errHungUp
		case err != nil:
			return nil, err
		case response.StatusCode == http.StatusSwitchingProtocols && request.Header.Get("Upgrade") == "":
			return nil, errUnasked
		case response.StatusCode/100 != 1 || response.StatusCode == http.StatusSwitchingProtocols:
			t.conn.allowance.N = math.MaxInt64
			return response, nil
		}
		// The reverse proxy has set this hook, which returns no error.
		_ = httptrace.ContextClientTrace(t.ctx).Got1xxResponse(response.StatusCode, textproto.MIMEHeader(response.Header))
		if response.StatusCode == http.StatusContinue && len(t.proceed) < cap(t.proceed) {
			t.proceed <- struct{}{}
		}
	}
}

// arrived reports whether the whole of the answer's body has come already.
func (t *try) arrived(response *http.Response) bool {
	return response.ContentLength >= 0 && response.ContentLength <= int64(t.conn.reader.Buffered())
}

func (t *try) awaitNode() {
	if t.ctx.Err() == nil {
		t.silence.Reset(t.timeouts.Read)
	}
}

// excuseLongUpload takes the call off the node's limit and out of its latency.
func (t *try) excuseLongUpload() {
	if t.uploading.Load() {
		t.pick.end(health.Ignored)
	}
}

func (t *try) end() {
	if t.received && t.sent.Load() && t.spare() {
		t.pool.put(t.conn)
	}
	if t.cancel(nil); t.silence != nil {
		t.silence.Stop()
	}
	t.node.release()
}
