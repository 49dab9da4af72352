package builtin

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"

	"github.com/ballast-lb/ballast/internal/health"
	"github.com/ballast-lb/ballast/services/agent/internal/driver/portable"
)

// longUpload is how long an upload may go on before the call's time tells of
// its client and not of its node.
const longUpload = 100 * time.Millisecond

var errSilent = errors.New("the upstream was silent for longer than the read timeout")

// try is one attempt to have one node answer a call.
type try struct {
	node     *node
	pick     *pick
	timeouts portable.Timeouts
	ctx      context.Context // holds the try itself, for the transport's hooks
	cancel   context.CancelCauseFunc

	// silence ends the try with errSilent. It runs while the proxy waits for
	// the node, and stands still while it waits for the client.
	silence *time.Timer
	// sent is set once the node may have received any of the request.
	sent atomic.Bool
	// uploading is set while some of the request's body is still unread.
	uploading atomic.Bool
}

type tryKey struct{}

func newTry(ctx context.Context, node *node, timeouts portable.Timeouts, p *pick) *try {
	t := &try{node: node, pick: p, timeouts: timeouts}
	ctx = httptrace.WithClientTrace(context.WithValue(ctx, tryKey{}, t), &httptrace.ClientTrace{
		WroteHeaders: func() {
			t.sent.Store(true)
			t.awaitNode()
			if t.uploading.Load() {
				time.AfterFunc(longUpload, t.excuseLongUpload)
			}
		},
	})
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	t.silence = time.AfterFunc(timeouts.Read, func() { t.cancel(errSilent) })
	t.silence.Stop()
	return t
}

// tryOf returns the try that a request's context belongs to.
func tryOf(ctx context.Context) *try {
	return ctx.Value(tryKey{}).(*try)
}

func (t *try) send(transport http.RoundTripper, request *http.Request) (*http.Response, error) {
	request = request.WithContext(t.ctx)
	url := *request.URL
	url.Host = t.node.target
	request.URL = &url
	if request.Body != nil {
		t.uploading.Store(true)
		request.Body = upload{try: t, body: request.Body}
	}

	response, err := transport.RoundTrip(request)
	t.silence.Stop()
	if err != nil {
		return nil, err
	}
	// An upgraded connection may rightly be silent for hours.
	if response.StatusCode != http.StatusSwitchingProtocols {
		response.Body = download{try: t, ReadCloser: response.Body}
	}
	return response, nil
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
	t.cancel(nil)
	t.silence.Stop()
	t.node.release()
}

// upload is a request's body on its way to the node.
type upload struct {
	try  *try
	body io.Reader
}

func (u upload) Read(p []byte) (int, error) {
	// The transport reads once more after the end, when the server may have closed the body.
	if !u.try.uploading.Load() {
		return 0, io.EOF
	}
	u.try.silence.Stop()
	defer u.try.awaitNode()
	n, err := u.body.Read(p)
	if errors.Is(err, io.EOF) {
		u.try.uploading.Store(false)
	} else if err != nil {
		u.try.pick.end(health.Ignored) // The client's body is broken, and no node could have done better.
	}
	return n, err
}

// Close leaves the body open for the next try.
func (upload) Close() error { return nil }

// download is an answer's body on its way to the client.
type download struct {
	try *try
	io.ReadCloser
}

func (d download) Read(p []byte) (int, error) {
	d.try.awaitNode()
	defer d.try.silence.Stop()
	return d.ReadCloser.Read(p)
}
