package nginx

import (
	"cmp"
	"context"
	"encoding/json"
	"log/slog"
	"maps"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/accesslog"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/filedriver"
)

const (
	// callLogName is the file through which nginx hands the agent the access log.
	callLogName = "calls.log"
	// callFormat has the fields of [parseEntry]. nginx escapes each as in JSON, so none holds a tab.
	callFormat = `$msec\t$request_time\t$ballast_block\t$proxy_host\t$upstream_addr\t$upstream_header_time\t$ballast_real_ip\t$scheme\t` +
		`$server_protocol\t$request_method\t$http_host\t$request_uri\t$http_user_agent\t$status\t$ballast_grpc_status\t$body_bytes_sent`

	// maxSpoolRead bounds one read. It is above the longest line, and its lines fit in the access log's queue.
	maxSpoolRead = 512 << 10
	// catchUpInterval is the time between reads while there is a backlog. It lets that queue empty.
	catchUpInterval = 25 * time.Millisecond

	// nameLifetime is how long a removed service or node keeps its name, for the calls that are still open.
	nameLifetime = 24 * time.Hour
)

// lineReader reads a file that nginx appends to, and keeps it small.
type lineReader interface {
	// next returns whole lines that it has not returned before.
	next() (string, error)
	close()
}

// callLog turns nginx's lines into entries of the access log.
type callLog struct {
	log      *slog.Logger
	record   func(accesslog.Entry)
	file     lineReader
	warnOnce sync.Once

	mu      sync.Mutex
	names   map[loggedKey]loggedName
	sweptAt time.Time
}

// loggedKey is how nginx names a service, a node or both. The other part is then empty.
type loggedKey struct{ block, endpoint string }

// loggedName is how users name them.
type loggedName struct {
	service, upstream string
	// removedAt is zero while nginx serves it.
	removedAt time.Time
}

func newCallLog(cfg filedriver.Config, log *slog.Logger) (*callLog, error) {
	file, err := openSpool(filepath.Join(cfg.Dir, callLogName), cfg.OnAccessLogLoss)
	return &callLog{log: log, record: cfg.AccessLog, file: file, names: map[loggedKey]loggedName{}}, err
}

// loggedNames returns a service's names. The service may be nil.
func (s *renderedService) loggedNames() map[loggedKey]loggedName {
	if s == nil {
		return nil
	}
	names := map[loggedKey]loggedName{{block: s.name}: {service: s.ID()}}
	for _, node := range s.Nodes {
		for _, endpoint := range node.Endpoints {
			name := loggedName{service: s.ID(), upstream: node.Name}
			names[loggedKey{s.name, endpoint.String()}] = name
			// A user's template may give the block any name.
			names[loggedKey{endpoint: endpoint.String()}] = name
		}
	}
	return names
}

// change notes that nginx serves after in place of before. Either may be nil.
func (l *callLog) change(before, after *renderedService) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for key, name := range before.loggedNames() {
		if l.names[key] == name {
			name.removedAt = now
			l.names[key] = name
		}
	}
	maps.Copy(l.names, after.loggedNames())
	if now.Sub(l.sweptAt) > time.Hour {
		l.sweptAt = now
		maps.DeleteFunc(l.names, func(_ loggedKey, n loggedName) bool {
			return !n.removedAt.IsZero() && now.Sub(n.removedAt) > nameLifetime
		})
	}
}

// run collects until ctx ends.
func (l *callLog) run(ctx context.Context) {
	for pause := logInterval; backoff.Sleep(ctx, pause) == nil; {
		if pause = logInterval; l.collect() > maxSpoolRead/8 {
			pause = catchUpInterval
		}
	}
}

// collect records calls that have ended since it was last called, and returns the size of their lines.
func (l *callLog) collect() int {
	lines, err := l.file.next()
	if err != nil {
		l.warnOnce.Do(func() { l.log.Warn("the access log lacks some of nginx's calls", "cause", err) })
	}
	for line := range strings.Lines(lines) {
		if entry, key, ok := parseEntry(line); ok {
			entry.Service, entry.Upstream = l.nameOf(key)
			l.record(entry)
		}
	}
	return len(lines)
}

func (l *callLog) nameOf(key loggedKey) (service, upstream string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if name, ok := l.names[key]; ok {
		return name.service, name.upstream
	}
	if name, ok := l.names[loggedKey{block: key.block}]; ok {
		return name.service, key.endpoint
	}
	// The service may be one that an earlier agent had, or whose change is just going live.
	if id, ok := strings.CutPrefix(key.block, baragonPrefix); ok {
		return id, key.endpoint
	}
	name := l.names[loggedKey{endpoint: key.endpoint}]
	return name.service, cmp.Or(name.upstream, key.endpoint)
}

// parseEntry reads a line in [callFormat]. The entry lacks the names of its service and upstream.
func parseEntry(line string) (e accesslog.Entry, key loggedKey, ok bool) {
	var end, duration, proxyHost, endpoints, headerTimes, status, grpcStatus, size string
	fields := []*string{
		&end, &duration, &key.block, &proxyHost, &endpoints, &headerTimes, &e.Client, &e.Scheme,
		&e.Protocol, &e.Method, &e.Host, &e.URI, &e.UserAgent, &status, &grpcStatus, &size,
	}
	if strings.Count(line, "\t") != len(fields)-1 {
		return e, key, false
	}
	// A queued entry must not keep all the lines that were read with it in memory.
	line = strings.Clone(strings.TrimSuffix(line, "\n"))
	for _, field := range fields {
		*field, line, _ = strings.Cut(line, "\t")
		if strings.Contains(*field, `\`) && json.Unmarshal([]byte(`"`+*field+`"`), field) != nil {
			return e, key, false
		}
	}
	key.block = cmp.Or(key.block, proxyHost)
	for tried, times := tryList(endpoints), tryList(headerTimes); tried != ""; {
		// What is no address stands for nginx's own answer.
		endpoint, headerTime := tried.next(), times.next()
		if _, err := netip.ParseAddrPort(endpoint); err == nil {
			key.endpoint = endpoint
			e.UpstreamTime, _ = parseSeconds(headerTime)
		}
	}
	sinceEpoch, ok := parseSeconds(end)
	e.Duration, _ = parseSeconds(duration)
	// nginx takes the two times from different clocks.
	e.Duration = max(e.Duration, e.UpstreamTime)
	e.Time = time.Unix(0, int64(sinceEpoch-e.Duration))
	e.Status, _ = strconv.Atoi(status)
	e.Bytes, _ = strconv.ParseInt(size, 10, 64)
	if code, err := strconv.Atoi(grpcStatus); err == nil {
		e.GRPCStatus = &code
	}
	return e, key, ok
}
