package builtin

import (
	"errors"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// mostUnsentTries bounds how often a call finds that its connection to one node takes no more calls.
const mostUnsentTries = 3

// sendH2C sends the call as one stream of a connection that it shares with others. It needs [keepBody].
func (a *attempt) sendH2C(request *http.Request, pool *h2cPool) (response *http.Response, err error) {
	var written atomic.Bool
	interim := &interimRelay{client: a.client}
	defer interim.close()
	request = request.WithContext(httptrace.WithClientTrace(a.ctx, &httptrace.ClientTrace{
		WroteHeaders: func() { written.Store(true) }, Got1xxResponse: interim.relay,
	}))
	body := request.Body
	if body != nil {
		request.Body = &upload{attempt: a, body: body}
	}
	for range mostUnsentTries {
		written.Store(false)
		var conn *h2cConn
		if conn, err = pool.get(a.ctx, a.node.target, a.timeouts.Connect); err != nil {
			return nil, err
		}
		if response, err = a.roundTrip(conn, request); err == nil {
			a.stream = response.Body
			response.Body = download{attempt: a, body: response.Body}
			return response, nil
		}
		if err = a.causeOr(err); errors.Is(err, errSilent) {
			// The host may be gone, which nothing else shows while other calls keep the connection open.
			pool.retire(conn)
		}
		if written.Load() && !crossedGoAway(err) || a.ctx.Err() != nil || !rewind(body) {
			return nil, err
		}
	}
	return nil, &connectError{err}
}

// crossedGoAway reports whether the node has said, in closing the connection, that it never took the call. Go gives that
// error no name. REFUSED_STREAM should mean the same, but HAProxy sends it for calls that it has passed on.
func crossedGoAway(err error) bool {
	return strings.HasSuffix(err.Error(), "graceful shutdown GOAWAY")
}

func (a *attempt) roundTrip(conn *h2cConn, request *http.Request) (*http.Response, error) {
	a.startSilence()
	if a.uploading.Store(request.Body != nil); request.Body != nil && a.longUpload == nil {
		a.longUpload = time.AfterFunc(longUpload, a.ignoreLongUpload)
	}
	defer a.silence.Stop()
	return conn.RoundTrip(request)
}

// interimRelay passes on interim answers from the connection's own goroutine, which may outlast the call.
type interimRelay struct {
	mu     sync.Mutex
	client http.ResponseWriter // nil once the final answer may be written
}

func (r *interimRelay) relay(status int, header textproto.MIMEHeader) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.client != nil {
		relayInterim(r.client, status, http.Header(header))
	}
	return nil
}

func (r *interimRelay) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.client = nil
}
