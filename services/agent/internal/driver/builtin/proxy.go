package builtin

import (
	"context"
	"log/slog"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
)

// proxy answers calls from a table. It does the work of httputil.ReverseProxy, at a cost that `make bench` shows to be lower.
type proxy struct {
	table   *table
	pool    *pool
	h2cPool *h2cPool
	trusted trustedProxies
	log     *slog.Logger
	onCall  func(Result)
	onHold  func(change float64)
	// accessLog is nil if there is none.
	accessLog func(accesslog.Entry)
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
	case !ok || !isWellFormed(r):
		p.onCall(malformed)
		c.answer(http.StatusBadRequest)
	default:
		c.serve(outgoing(r, c.origin))
	}
}

func (p *proxy) logFailure(ctx context.Context, node *node, err error) {
	if ctx.Err() == nil && p.failureLogs.Allow() {
		p.log.WarnContext(ctx, "an upstream failed a call", "service", node.serviceID, "upstream", node.address, "cause", err)
	}
}
