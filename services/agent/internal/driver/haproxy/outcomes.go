package haproxy

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/pkg/lbr"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

const (
	retriesInterval = 100 * time.Millisecond
	// longConnect is when the kernel first repeats an attempt to connect.
	longConnect = time.Second
)

// outcomeLog turns HAProxy's records of its calls into outcomes.
//
// A record names only the last server that its call tried. Earlier tries come from the servers' retry counters,
// which are read only for a backend that had a retry.
type outcomeLog struct {
	master      master
	tracker     *weights.Tracker
	unreachable *unreachableHosts

	mu sync.Mutex
	// backends is by name, and entries gives those names by service id.
	backends map[string]*loggedBackend
	entries  map[string]string
	// These hold the backends whose counters are due to be read.
	retried, calledOverH2C map[string]*loggedBackend
}

type loggedBackend struct {
	service *renderedService
	// counted is the last reading of the counters of the worker with this process id.
	counted serverStats
	pid     int
	// waited is set if a call since that reading has waited long on a try that failed.
	waited bool
	drops  drops
}

func newOutcomeLog(master master, tracker *weights.Tracker, unreachable *unreachableHosts) *outcomeLog {
	return &outcomeLog{
		master: master, tracker: tracker, unreachable: unreachable,
		backends: map[string]*loggedBackend{}, entries: map[string]string{},
		retried: map[string]*loggedBackend{}, calledOverH2C: map[string]*loggedBackend{},
	}
}

// change updates which service each backend belongs to.
func (o *outcomeLog) change(changed renderedServices) {
	o.mu.Lock()
	defer o.mu.Unlock()
	earlier := map[string]*loggedBackend{}
	for id := range changed {
		earlier[o.entries[id]] = o.backends[o.entries[id]]
		delete(o.backends, o.entries[id])
		delete(o.entries, id)
	}
	for id, s := range changed {
		if s == nil || s.layout.entry == "" {
			continue
		}
		b := earlier[s.layout.entry]
		if b == nil {
			b = &loggedBackend{}
		}
		b.service, o.backends[s.layout.entry], o.entries[id] = s, b, s.layout.entry
	}
}

func (o *outcomeLog) count(r record) {
	o.mu.Lock()
	defer o.mu.Unlock()
	b := o.backends[r.backend]
	if b == nil {
		return
	}
	h2c := b.service.options.Protocol == lbr.H2C
	// A gRPC server that turns a stream down resets it with its answer. HAProxy then passes that answer on unread.
	if h2c && !r.answered && r.state == "SD" {
		r.try = weights.Attempt{Outcome: health.Ignored}
	}
	r.try.Address = b.service.nodeAt[r.endpoint]
	o.tracker.Count(b.service.ID(), r.try)
	// A user's templates have their own checks, and no timeout that the driver knows.
	timeout := b.service.Timeouts.Connect
	waited := timeout > 0 && r.connecting >= min(timeout/2, longConnect)
	switch host := (serviceEndpoint{b.service.ID(), r.endpoint}); {
	case r.answered:
		o.unreachable.unmark(host)
	case waited && !r.retried:
		o.unreachable.mark(host, time.Now())
	}
	if h2c {
		o.calledOverH2C[r.backend] = b
		b.drops.note(r)
	}
	if r.retried {
		o.retried[r.backend], b.waited = b, b.waited || waited
	}
}

// countRetries counts the tries that records leave out, until ctx ends. If HAProxy
// does not answer, they are counted after the backend's next retry.
func (o *outcomeLog) countRetries(ctx context.Context) {
	for ; ctx.Err() == nil; sleep(ctx, retriesInterval, nil) {
		o.readCounters(ctx, o.retried, o.addRetries)
	}
}

// readCounters empties a set of backends, and gives the current worker's counters for each to add.
func (o *outcomeLog) readCounters(ctx context.Context, backends map[string]*loggedBackend, add func(b *loggedBackend, pid int, stats serverStats)) {
	o.mu.Lock()
	due := maps.Clone(backends)
	clear(backends)
	o.mu.Unlock()
	if len(due) == 0 {
		return
	}
	running, err := o.master.processes(ctx)
	if err != nil {
		return
	}
	for name, b := range due {
		if stats, err := o.master.stats(ctx, running.current, name); err == nil {
			add(b, running.current, stats)
		}
	}
}

func (o *outcomeLog) addRetries(b *loggedBackend, pid int, stats serverStats) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for endpoint, now := range stats {
		tries := now.retries
		// A new worker starts from zero, as does a server that was deleted and came back.
		if b.pid == pid && tries >= b.counted[endpoint].retries {
			tries -= b.counted[endpoint].retries
		}
		if tries > 0 && b.waited {
			o.unreachable.mark(serviceEndpoint{b.service.ID(), endpoint}, time.Now())
		}
		for range tries {
			o.tracker.Count(b.service.ID(), weights.Attempt{Address: b.service.nodeAt[endpoint], Outcome: health.Failure, Extra: true})
		}
	}
	b.counted, b.pid, b.waited = stats, pid, false
}
