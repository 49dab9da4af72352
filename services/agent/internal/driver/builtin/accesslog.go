package builtin

import (
	"net/http"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
)

// logEntry describes a call that has ended. Its last attempt must not have been ended yet.
func (c *call) logEntry(r *http.Request, began time.Time) accesslog.Entry {
	entry := accesslog.Entry{
		Time: began, Duration: time.Since(began), Service: c.serviceID, Upstream: c.upstream, Client: c.origin.client,
		Scheme: schemeOf(r), Protocol: r.Proto, Method: r.Method, Host: r.Host, URI: r.RequestURI, UserAgent: r.UserAgent(),
		Status: c.status,
	}
	if c.response != nil {
		entry.UpstreamTime, entry.Bytes = c.upstreamTime, c.attempt.bytes
		if code, ok := grpcStatusOf(c.response); ok {
			entry.GRPCStatus = &code
		}
	}
	return entry
}
