package haproxy

import (
	"context"
	"net/netip"
	"time"

	"github.com/ballast-lb/ballast/internal/lb/health"
	"github.com/ballast-lb/ballast/services/agent/internal/proxy/weights"
)

const dropsInterval = time.Second

// drops finds the calls that an h2c backend's nodes have dropped. HAProxy 2.6 makes no record of those, but counts them
// among each server's errors.
type drops struct {
	// counted is the last reading of the counters of the worker with this process id, which is zero before the first.
	counted serverStats
	pid     int
	// recorded counts the calls since that reading that got no answer, and yet have a record.
	recorded map[netip.AddrPort]int
	// unmatched is how far that reading was ahead of the records, or behind. The two need not arrive in order.
	unmatched map[netip.AddrPort]int
}

func (d *drops) note(r record) {
	if r.answered {
		return
	}
	if d.recorded == nil {
		d.recorded = map[netip.AddrPort]int{}
	}
	d.recorded[r.endpoint]++
}

// read returns how many calls each server had dropped by the reading before this one. A drop raises two counters, each of
// which has other causes too.
func (d *drops) read(pid int, stats serverStats) map[netip.AddrPort]int {
	dropped, unmatched := map[netip.AddrPort]int{}, map[netip.AddrPort]int{}
	for endpoint, now := range stats {
		before := d.counted[endpoint]
		switch {
		case d.pid == 0: // A worker that was adopted may have errors from long ago.
			continue
		case d.pid != pid, now.errors < before.errors: // A new worker starts from zero, as does a server that came back.
			before = counters{}
		}
		// It falls while answers stream, and its return is no news.
		now.unanswered = max(now.unanswered, before.unanswered)
		stats[endpoint] = now
		total := d.unmatched[endpoint] + min(now.errors-before.errors, now.unanswered-before.unanswered) - d.recorded[endpoint]
		dropped[endpoint] = max(min(d.unmatched[endpoint], total), 0)
		unmatched[endpoint] = max(total-dropped[endpoint], -d.recorded[endpoint])
	}
	*d = drops{counted: stats, pid: pid, unmatched: unmatched}
	return dropped
}

// countDrops counts dropped calls as failures, until ctx ends.
func (o *outcomeLog) countDrops(ctx context.Context) {
	for ; ctx.Err() == nil; sleep(ctx, dropsInterval, nil) {
		o.readCounters(ctx, o.calledOverH2C, o.addDrops)
	}
}

func (o *outcomeLog) addDrops(b *loggedBackend, pid int, stats serverStats) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for endpoint, count := range b.drops.read(pid, stats) {
		for range count {
			o.tracker.Count(b.service.ID(), weights.Attempt{Address: b.service.nodeAt[endpoint], Outcome: health.Failure})
		}
	}
}
