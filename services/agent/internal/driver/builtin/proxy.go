package builtin

import (
	"context"
	stdlog "log"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// proxy answers calls from a table.
type proxy struct {
	table   *table
	pool    *pool
	buffers bufferPool
	trusted trustedProxies
	log     *slog.Logger
	onCall  func(Result)
	onHold  func(change float64)
	// bodyLog takes the reverse proxy's notes on bodies cut short, which are mostly clients leaving.
	bodyLog *stdlog.Logger
	// failureLogs keeps a dead node under load from flooding the log.
	failureLogs *rate.Limiter
}

func newProxy(table *table, log *slog.Logger) *proxy {
	return &proxy{
		table:       table,
		pool:        newPool(),
		log:         log,
		onCall:      func(Result) {},
		onHold:      func(float64) {},
		bodyLog:     slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		failureLogs: rate.NewLimiter(rate.Every(time.Second), 10),
	}
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodConnect {
		p.onCall(malformed)
		answer(w, http.StatusMethodNotAllowed)
		return
	}
	path, ok := routingPath(r.URL.Path)
	if !ok {
		p.onCall(malformed)
		answer(w, http.StatusBadRequest)
		return
	}
	call := &call{proxy: p, client: w, host: routingHost(r.Host), path: path}
	defer call.endAttempt()
	call.forwarder = httputil.ReverseProxy{
		Rewrite:       p.rewrite,
		Transport:     call,
		FlushInterval: -1,
		BufferPool:    &p.buffers,
		ErrorLog:      p.bodyLog,
		ErrorHandler:  answerFailure,
	}
	call.forwarder.ServeHTTP(w, r)
}

// rewrite keeps the client's URI and Host, and adds the forwarding headers.
func (p *proxy) rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.Scheme = "http"
	r.Out.URL.RawQuery = r.In.URL.RawQuery
	// Opaque goes out as it is, where Path would be escaped afresh. It cannot
	// begin with two slashes, which would read as a host.
	if path, _, _ := strings.Cut(r.In.RequestURI, "?"); strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "//") {
		r.Out.URL.Opaque = path
	}
	// The server fills in trailers once the body is read, so a copy made now would stay empty.
	r.Out.Trailer = r.In.Trailer
	p.trusted.setForwarded(r)
}

func answerFailure(w http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() != nil {
		// The client has left, or the proxy is cutting its calls.
		panic(http.ErrAbortHandler)
	}
	_, status := failureOf(err)
	answer(w, status)
}

func answer(w http.ResponseWriter, status int) {
	http.Error(w, http.StatusText(status), status)
}

func (p *proxy) logFailure(ctx context.Context, node *node, err error) {
	if ctx.Err() == nil && p.failureLogs.Allow() {
		p.log.WarnContext(ctx, "an upstream failed a call", "service", node.serviceID, "upstream", node.address, "cause", err)
	}
}

const bufferSize = 32 << 10

// bufferPool holds array pointers, which go into the pool with no allocation.
type bufferPool struct{ pool sync.Pool }

func (p *bufferPool) Get() []byte {
	if buffer, ok := p.pool.Get().(*[bufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (p *bufferPool) Put(buffer []byte) { p.pool.Put((*[bufferSize]byte)(buffer)) }
