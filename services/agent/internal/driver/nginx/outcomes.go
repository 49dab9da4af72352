package nginx

import (
	"context"
	"log/slog"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/internal/platform/backoff"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

const (
	// In outcomeFormat, each field but the first has one item for each try. nginx escapes any tab in a value.
	// An attached nginx leaves out the last field.
	outcomeFormat = `$proxy_host` + tryFields
	// grpcOutcomeFormat is for the calls of grpc_pass, which sets no $proxy_host. The last field is the last try's
	// gRPC status, or else [noMessage] or [noStatus].
	grpcOutcomeFormat = `$ballast_block` + tryFields + `\t$ballast_grpc_end`
	tryFields         = `\t$upstream_addr\t$upstream_status\t$upstream_header_time\t$upstream_response_time\t$upstream_bytes_sent`
	// logInterval is how often nginx flushes the log, and how often it is read.
	logInterval = 100 * time.Millisecond
	// longConnect is how long a client must have waited for a connection that never came to make its host unreachable.
	longConnect = time.Second
)

// recorder turns nginx's outcome log into outcomes, and finds the hosts that do not answer attempts to connect.
type recorder struct {
	log      *slog.Logger
	tracker  *weights.Tracker
	file     outcomeLog
	shipped  bool
	warnOnce sync.Once

	mu sync.Mutex
	// owners is by endpoint, which is how the log names a node.
	owners map[string][]nodeRef
	// unreachable is by service id. It has only the services that shun such endpoints by a reload. A set that has become
	// empty stays until its service next changes.
	unreachable map[string]endpointSet
	breaks      breaks
}

// nodeRef is a service's node.
type nodeRef struct {
	serviceID, block, address string
	endpoint                  netip.AddrPort
	// shunsByReload is set if the shipped templates serve it without the Lua balancer.
	shunsByReload bool
}

func newRecorder(path string, tracker *weights.Tracker, shipped bool, log *slog.Logger) *recorder {
	return &recorder{
		log: log, tracker: tracker, file: outcomeLog{path: path}, shipped: shipped,
		owners: map[string][]nodeRef{}, unreachable: map[string]endpointSet{}, breaks: breaks{},
	}
}

// change notes that nginx serves after in place of before. Either may be nil.
func (r *recorder) change(serviceID string, before, after *renderedService) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if before != nil {
		for _, endpoint := range before.Endpoints() {
			key := endpoint.String()
			r.owners[key] = slices.DeleteFunc(r.owners[key], func(o nodeRef) bool { return o.serviceID == serviceID })
			if len(r.owners[key]) == 0 {
				delete(r.owners, key)
				delete(r.breaks, key)
			}
		}
	}
	unreachable := r.unreachable[serviceID]
	delete(r.unreachable, serviceID)
	if after == nil {
		return
	}
	for _, node := range after.Nodes {
		for _, endpoint := range node.Endpoints {
			o := nodeRef{serviceID, after.name, node.Address, endpoint, r.shipped && !after.usesLua}
			r.owners[endpoint.String()] = append(r.owners[endpoint.String()], o)
			if o.shunsByReload && (unreachable[endpoint] || after.unreachable[endpoint]) {
				r.setUnreachable(o, unreachable[endpoint])
			}
		}
	}
}

func (r *recorder) setUnreachable(o nodeRef, unreachable bool) {
	if r.unreachable[o.serviceID] == nil {
		r.unreachable[o.serviceID] = endpointSet{}
	}
	if unreachable {
		r.unreachable[o.serviceID][o.endpoint] = true
	} else {
		delete(r.unreachable[o.serviceID], o.endpoint)
	}
}

// unreachableEndpoints returns them by service id, for each service that has any, or whose files may shun any.
func (r *recorder) unreachableEndpoints() map[string]endpointSet {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := make(map[string]endpointSet, len(r.unreachable))
	for id, endpoints := range r.unreachable {
		all[id] = maps.Clone(endpoints)
	}
	return all
}

// run collects until ctx ends.
func (r *recorder) run(ctx context.Context) {
	defer r.file.close()
	for backoff.Sleep(ctx, logInterval) == nil {
		r.collect()
	}
}

// collect counts the calls that have ended since it was last called.
func (r *recorder) collect() {
	lines, err := r.file.next()
	if err != nil {
		r.warnOnce.Do(func() { r.log.Warn("cannot read nginx's outcome log", "cause", err) })
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var tries []loggedTry
	for line := range strings.Lines(lines) {
		if isErrorLine(line) {
			if endpoint := brokenBy(line); r.owners[endpoint] != nil {
				r.breaks[endpoint]++
			}
			continue
		}
		var block string
		block, tries = parseCall(line, tries[:0])
		for _, try := range tries {
			if try.mayBeBroken && r.breaks.take(try.Address) {
				try.Outcome = health.Failure
			}
			if o, ok := r.ownerOf(try.Address, block); ok {
				r.count(o, try)
			}
		}
	}
}

func (r *recorder) count(o nodeRef, try loggedTry) {
	try.Address = o.address
	r.tracker.Count(o.serviceID, try.Attempt)
	// A refusal is not worth a reload, since it costs a call next to nothing.
	unreachable := try.unsent && (try.Outcome == health.Timeout || try.Latency >= longConnect)
	if o.shunsByReload && (unreachable || !try.unsent && r.unreachable[o.serviceID][o.endpoint]) {
		r.setUnreachable(o, unreachable)
	}
}

// ownerOf uses the upstream block only if several nodes have the endpoint, because a user's template may give the
// block any name.
func (r *recorder) ownerOf(endpoint, block string) (nodeRef, bool) {
	owners := r.owners[endpoint]
	for _, o := range owners {
		if o.block == block || len(owners) == 1 {
			return o, true
		}
	}
	return nodeRef{}, false
}

// loggedTry is a try whose address is the endpoint's.
type loggedTry struct {
	weights.Attempt
	// unsent is set if no byte of the call is known to have left nginx.
	unsent bool
	// mayBeBroken is set if an answer in HTTP/2 began well, and no gRPC status shows that it reached its end.
	mayBeBroken bool
}

// parseCall reads a line in [outcomeFormat] or [grpcOutcomeFormat], and appends its tries. It appends none for an invalid line. It runs for
// every call, so a success costs no allocation.
func parseCall(line string, tries []loggedTry) (block string, _ []loggedTry) {
	block, line, _ = strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
	var fields [5]tryList
	for i := range fields {
		var field string
		field, line, _ = strings.Cut(line, "\t")
		fields[i] = tryList(field)
	}
	endpoints, statuses, headerTimes, totalTimes, bytesSent := &fields[0], &fields[1], &fields[2], &fields[3], &fields[4]
	grpcStatus, line, _ := strings.Cut(line, "\t")
	before := len(tries)
	for *endpoints != "" && *statuses != "" && *headerTimes != "" && *totalTimes != "" {
		try := loggedTry{Attempt: weights.Attempt{Address: endpoints.next(), Extra: len(tries) > before}, unsent: bytesSent.next() == "0"}
		totalTime := totalTimes.next()
		try.Outcome, try.Latency = outcomeOf(statuses.next(), headerTimes.next(), totalTime)
		if *endpoints == "" && grpcStatus != "" {
			try.judgeGRPC(grpcStatus, totalTime)
		}
		tries = append(tries, try)
	}
	if fields != [len(fields)]tryList{} || line != "" {
		return "", tries[:before]
	}
	return block, tries
}

func outcomeOf(statusText, headerTime, totalTime string) (health.Outcome, time.Duration) {
	status, err := strconv.Atoi(statusText)
	latency, answered := parseSeconds(headerTime)
	if !answered {
		latency, _ = parseSeconds(totalTime)
	}
	switch {
	case err != nil:
		return health.Abandoned, latency
	case status == http.StatusGatewayTimeout && !answered:
		return health.Timeout, latency
	case !answered && status < http.StatusInternalServerError:
		return health.Ignored, latency
	default:
		return health.OutcomeOf(status), latency
	}
}

// tryList is a field with an item for each try. A comma marks a retry, and a colon an internal redirect.
type tryList string

func (l *tryList) next() string {
	item, rest, _ := strings.Cut(string(*l), " ")
	*l = tryList(strings.TrimPrefix(rest, ": "))
	return strings.TrimSuffix(item, ",")
}

// parseSeconds reads a time, which always has three decimals.
func parseSeconds(text string) (time.Duration, bool) {
	whole, fraction, _ := strings.Cut(text, ".")
	seconds, secondsErr := strconv.ParseUint(whole, 10, 33)
	milliseconds, millisecondsErr := strconv.ParseUint(fraction, 10, 31)
	if secondsErr != nil || millisecondsErr != nil {
		return 0, false
	}
	return time.Duration(seconds)*time.Second + time.Duration(milliseconds)*time.Millisecond, true
}
