package nginx

import (
	"context"
	"log/slog"
	"net/http"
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
	// In accessLogFormat, each field but the first has one item for each try. nginx escapes any tab in a value.
	accessLogFormat = `$proxy_host\t$upstream_addr\t$upstream_status\t$upstream_header_time\t$upstream_response_time`
	// accessLogInterval is how often nginx flushes the log, and how often it is read.
	accessLogInterval = 100 * time.Millisecond
)

// recorder turns nginx's access log into outcomes.
type recorder struct {
	log      *slog.Logger
	tracker  *weights.Tracker
	file     accessLog
	warnOnce sync.Once

	mu sync.Mutex
	// owners is by endpoint, which is how the log names a node.
	owners map[string][]nodeRef
}

// nodeRef is a service's node.
type nodeRef struct{ serviceID, block, address string }

func newRecorder(path string, tracker *weights.Tracker, log *slog.Logger) *recorder {
	return &recorder{log: log, tracker: tracker, file: accessLog{path: path}, owners: map[string][]nodeRef{}}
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
			}
		}
	}
	if after == nil {
		return
	}
	for _, node := range after.Nodes {
		for _, endpoint := range node.Endpoints {
			r.owners[endpoint.String()] = append(r.owners[endpoint.String()], nodeRef{serviceID, after.name, node.Address})
		}
	}
}

// run collects until ctx ends.
func (r *recorder) run(ctx context.Context) {
	defer r.file.close()
	for backoff.Sleep(ctx, accessLogInterval) == nil {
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
	for line := range strings.Lines(lines) {
		block, tries := parseCall(line)
		for _, try := range tries {
			if o, ok := r.ownerOf(try.Address, block); ok {
				try.Address = o.address
				r.tracker.Count(o.serviceID, try)
			}
		}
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

// parseCall reads a line in [accessLogFormat]. It returns no tries for an invalid line.
func parseCall(line string) (block string, tries []weights.Attempt) {
	fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
	if len(fields) != 5 {
		return "", nil
	}
	endpoints, statuses, headerTimes, totalTimes := perTry(fields[1]), perTry(fields[2]), perTry(fields[3]), perTry(fields[4])
	if n := len(endpoints); len(statuses) != n || len(headerTimes) != n || len(totalTimes) != n {
		return "", nil
	}
	for i, endpoint := range endpoints {
		try := weights.Attempt{Address: endpoint, Extra: i > 0}
		status, statusErr := strconv.Atoi(statuses[i])
		latency, answered := parseSeconds(headerTimes[i])
		try.Latency = latency
		if !answered {
			try.Latency, _ = parseSeconds(totalTimes[i])
		}
		switch {
		case statusErr != nil:
			try.Outcome = health.Abandoned
		case status == http.StatusGatewayTimeout && !answered:
			try.Outcome = health.Timeout
		case !answered && status < http.StatusInternalServerError:
			try.Outcome = health.Ignored
		default:
			try.Outcome = health.OutcomeOf(status)
		}
		tries = append(tries, try)
	}
	return fields[0], tries
}

// perTry splits a field. A comma marks a retry, and a colon an internal redirect.
func perTry(field string) []string {
	return strings.Split(strings.ReplaceAll(field, " : ", ", "), ", ")
}

func parseSeconds(text string) (time.Duration, bool) {
	d, err := time.ParseDuration(text + "s")
	return max(d, 0), err == nil && d >= 0
}
