package builtin

import (
	"net/http"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
)

// logEntry describes a call that has ended. Its last attempt must not have been ended yet.
func (c *call) logEntry(r *http.Request, began time.Time) accesslog.Entry {
	entry := accesslog.Entry{
		Time: began, Duration: time.Since(began), Service: c.serviceID, Upstream: c.upstream, Client: c.origin.client.String(),
		Scheme: "http", Protocol: r.Proto, Method: r.Method, Host: r.Host, URI: r.RequestURI, UserAgent: r.UserAgent(),
		Status: c.status,
	}
	if r.TLS != nil {
		entry.Scheme = "https"
	}
	if c.response != nil {
		entry.UpstreamTime, entry.Bytes = c.upstreamTime, c.attempt.bytes.Load()
		if code, ok := grpcStatusOf(c.response); ok {
			entry.GRPCStatus = &code
		}
	}
	return entry
}
