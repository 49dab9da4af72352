// Package accesslog writes a line of JSON for each call, in the same form for every driver.
package accesslog

import (
	"strings"
	"time"
)

// longestText bounds each text of a client's, and so the memory of a full queue.
const longestText = 4096

// Entry is one call, once it has ended.
type Entry struct {
	// Time is when the call began.
	Time time.Time
	// Service is empty if no route matched.
	Service string
	// Upstream is the last node that was tried, as the service spells it. It is empty if none was.
	Upstream string
	// Client is the IP address that the upstream gets in X-Real-IP.
	Client string
	// Scheme is http or https, and Protocol such as HTTP/1.1 or HTTP/2.0. Both are of the client's own connection.
	Scheme, Protocol string
	// URI is the path and query as the client sent them.
	Method, Host, URI, UserAgent string

	// Status is what the client got, or [StatusClientLeft].
	Status int
	// GRPCStatus is nil unless the proxy saw a gRPC status.
	GRPCStatus *int
	// Bytes counts what was sent to the client. A proxy may count the header too.
	Bytes int64
	// UpstreamTime runs from the start of the last try until the upstream's header. It is zero if none came.
	UpstreamTime time.Duration
	// Duration runs from Time until the end of the answer.
	Duration time.Duration
}

// StatusClientLeft stands for a call whose client left before any answer. The number is nginx's.
const StatusClientLeft = 499

// line is an [Entry] as it is written.
type line struct {
	Time       string  `json:"time"`
	Service    string  `json:"service,omitempty"`
	Upstream   string  `json:"upstream,omitempty"`
	Client     string  `json:"client"`
	Scheme     string  `json:"scheme"`
	Protocol   string  `json:"protocol"`
	Method     string  `json:"method"`
	Host       string  `json:"host"`
	URI        string  `json:"uri"`
	UserAgent  string  `json:"userAgent,omitempty"`
	Status     int     `json:"status"`
	GRPCStatus *int    `json:"grpcStatus,omitempty"`
	Bytes      int64   `json:"bytes"`
	UpstreamMS float64 `json:"upstreamMs"`
	DurationMS float64 `json:"durationMs"`
}

func lineOf(e Entry) line {
	return line{
		Time: e.Time.UTC().Format("2006-01-02T15:04:05.000Z07:00"), Service: e.Service, Upstream: e.Upstream, Client: e.Client,
		Scheme: e.Scheme, Protocol: e.Protocol, Method: e.Method, Host: e.Host, URI: e.URI, UserAgent: e.UserAgent,
		Status: e.Status, GRPCStatus: e.GRPCStatus, Bytes: e.Bytes,
		UpstreamMS: milliseconds(e.UpstreamTime), DurationMS: milliseconds(e.Duration),
	}
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// shorten cuts the client's texts. A cut one is copied, so that the rest of it can be freed.
func (e *Entry) shorten() {
	for _, text := range []*string{&e.Method, &e.Host, &e.URI, &e.UserAgent} {
		if len(*text) > longestText {
			*text = strings.Clone((*text)[:longestText])
		}
	}
}
