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

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
)

// proxy answers calls from a table.
type proxy struct {
	table   *table
	pool    *pool
	h2cPool *h2cPool
	buffers bufferPool
	trusted trustedProxies
	log     *slog.Logger
	onCall  func(Result)
	onHold  func(change float64)
	// accessLog is nil if there is none.
	accessLog func(accesslog.Entry)
	// bodyLog takes the reverse proxy's notes on bodies cut short, which are mostly clients leaving.
	bodyLog *stdlog.Logger
	// failureLogs keeps a dead node under load from flooding the log.
	failureLogs *rate.Limiter
}

func newProxy(cfg Config, table *table, log *slog.Logger) *proxy {
	p := &proxy{
		table:       table,
		pool:        newPool(cfg.Resolver),
		h2cPool:     newH2CPool(cfg.Resolver),
		trusted:     cfg.TrustedProxies,
		log:         log,
		onCall:      func(Result) {},
		onHold:      func(float64) {},
		accessLog:   cfg.AccessLog,
		bodyLog:     slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		failureLogs: rate.NewLimiter(rate.Every(time.Second), 10),
	}
	if cfg.OnCall != nil {
		p.onCall = cfg.OnCall
	}
	if cfg.OnHold != nil {
		p.onHold = cfg.OnHold
	}
	return p
}

// close closes the connections to nodes.
func (p *proxy) close() {
	p.pool.close()
	p.h2cPool.close()
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c := &call{proxy: p, client: w, origin: p.trusted.originOf(r), host: routingHost(r.Host)}
	defer c.end(r, time.Now())

	var ok bool
	switch c.path, ok = routingPath(r.URL.Path); {
	case r.Method == http.MethodConnect:
		p.onCall(malformed)
		c.answer(http.StatusMethodNotAllowed)
	case !ok:
		p.onCall(malformed)
		c.answer(http.StatusBadRequest)
	default:
		c.forwarder = httputil.ReverseProxy{
			Rewrite:       c.rewrite,
			Transport:     c,
			FlushInterval: -1,
			BufferPool:    &p.buffers,
			ErrorLog:      p.bodyLog,
			ErrorHandler:  c.answerFailure,
		}
		c.forwarder.ServeHTTP(w, r)
	}
}

// rewrite keeps the client's URI and Host, and adds the forwarding headers.
func (c *call) rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.Scheme = "http"
	r.Out.URL.RawQuery = r.In.URL.RawQuery
	// Opaque goes out as it is, where Path would be escaped afresh. It cannot
	// begin with two slashes, which would read as a host.
	if path := sentPath(r.In); !strings.HasPrefix(path, "//") {
		r.Out.URL.Opaque = path
	}
	// A node that took this offer would get all of the client's later calls, past the routes and the balancer.
	if strings.Contains(strings.ToLower(r.Out.Header.Get("Upgrade")), "h2c") {
		r.Out.Header.Del("Upgrade")
		r.Out.Header.Del("Connection")
	}
	// The server fills in trailers once the body is read, so a copy made now would stay empty.
	r.Out.Trailer = r.In.Trailer
	c.origin.setForwarded(r)
}

func (c *call) answerFailure(_ http.ResponseWriter, r *http.Request, err error) {
	if r.Context().Err() != nil {
		// The client has left, or the proxy is cutting its calls.
		c.status = accesslog.StatusClientLeft
		panic(http.ErrAbortHandler)
	}
	_, status := failureOf(err)
	c.answer(status)
}

// answer gives the proxy's own answer.
func (c *call) answer(status int) {
	c.status = status
	http.Error(c.client, http.StatusText(status), status)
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
