package haproxy

import (
	"cmp"
	"encoding/base64"
	"maps"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
)

const (
	// entryFormat is what an entry needs beyond [recordFormat]. Users' texts are in base64, and a missing value is "-".
	entryFormat = "%[date(0,ms)] %B %[var(txn.client)] %ci %[var(txn.scheme,http)] %[var(txn.version)] " +
		"%[var(txn.route),field(2,|)] %[var(txn.method)] %[var(txn.authority)] %[var(txn.uri)] %[var(txn.agent)]"
	entryFields = 11
	// longestText is where HAProxy cuts each text of a client's.
	longestText = 4096
	// formerNameTime is how long a removed node's name is kept for the calls that are still open on it.
	formerNameTime = 24 * time.Hour
)

// accessLog turns the records of calls that have ended into entries.
type accessLog struct {
	record func(accesslog.Entry)

	mu sync.Mutex
	// names holds, by service id, the nodes that are spelled otherwise than their endpoints.
	names map[string]map[netip.AddrPort]nodeName
	// pruned is when former names were last dropped.
	pruned time.Time
}

type nodeName struct {
	text string
	// removed is zero while the service has the node.
	removed time.Time
}

func newAccessLog(record func(accesslog.Entry)) *accessLog {
	return &accessLog{record: record, names: map[string]map[netip.AddrPort]nodeName{}}
}

// change updates the names of the services' nodes.
func (a *accessLog) change(changed renderedServices, now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for id, s := range changed {
		names := map[netip.AddrPort]nodeName{}
		for endpoint, name := range a.names[id] {
			names[endpoint] = nodeName{name.text, cmp.Or(name.removed, now)}
		}
		for endpoint, text := range s.nodeNames() {
			if delete(names, endpoint); text != endpoint.String() {
				names[endpoint] = nodeName{text: text}
			}
		}
		a.names[id] = names
	}
	if now.Sub(a.pruned) > time.Hour {
		a.prune(now)
	}
}

func (a *accessLog) prune(now time.Time) {
	a.pruned = now
	for id, names := range a.names {
		maps.DeleteFunc(names, func(_ netip.AddrPort, name nodeName) bool {
			return !name.removed.IsZero() && now.Sub(name.removed) > formerNameTime
		})
		if len(names) == 0 {
			delete(a.names, id)
		}
	}
}

// write logs a call, given its fields in [entryFormat].
func (a *accessLog) write(r record, fields []string) {
	entry, ok := parseEntry(r, fields)
	if !ok {
		return
	}
	if r.endpoint.IsValid() {
		a.mu.Lock()
		entry.Upstream = cmp.Or(a.names[entry.Service][r.endpoint].text, r.endpoint.String())
		a.mu.Unlock()
	}
	a.record(entry)
}

// parseEntry leaves out the upstream. It skips the record of a connection that ended with no call.
func parseEntry(r record, fields []string) (entry accesslog.Entry, ok bool) {
	if len(fields) != entryFields {
		return entry, false
	}
	for i := range fields {
		fields[i] = strings.TrimPrefix(fields[i], "-")
	}
	ended, _ := strconv.ParseInt(fields[0], 10, 64)
	entry = accesslog.Entry{
		Status: r.status, GRPCStatus: r.grpcStatus, Duration: max(r.duration, 0), Client: cmp.Or(fields[2], fields[3]), Scheme: fields[4],
		Service: decode(fields[6]), Method: decode(fields[7]), Host: decode(fields[8]), URI: decode(fields[9]), UserAgent: decode(fields[10]),
	}
	entry.Time = time.UnixMilli(ended).Add(-entry.Duration)
	entry.Bytes, _ = strconv.ParseInt(fields[1], 10, 64)
	if version := fields[5]; version != "" {
		entry.Protocol = "HTTP/" + version
	} else if refused := r.state == "PR" && r.status > 0; !refused {
		return entry, false
	}
	switch {
	case r.answered:
		entry.UpstreamTime = r.try.Latency
	case r.state[0] == 'C':
		entry.Status, entry.Bytes = accesslog.StatusClientLeft, 0
	case r.status == 0:
		// HAProxy 2.6 has no status for a call that its node cut off while it was being sent.
		entry.Status = http.StatusBadGateway
	}
	return entry, true
}

func decode(field string) string {
	text, _ := base64.StdEncoding.DecodeString(field)
	return string(text)
}
