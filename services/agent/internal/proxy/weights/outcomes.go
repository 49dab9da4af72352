package weights

import (
	"maps"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

// minLatency stands for a time that a log, which counts in milliseconds, gives as zero.
const minLatency = 500 * time.Microsecond

// Attempt is one try of a call on one node.
type Attempt struct {
	// Address is the node's, as hostport.Canonical spells it.
	Address string
	Outcome health.Outcome
	// Latency is the time to the answer's header, or to the end of a try that had no answer.
	Latency time.Duration
	// Extra is set for all but one of a call's tries, so that the call is offered once.
	Extra bool
}

// Count notes a try. One on a service or node that is not known is passed over.
func (tr *Tracker) Count(serviceID string, try Attempt) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	s := tr.services[serviceID]
	if s == nil || s.spellings[try.Address] == "" {
		return
	}
	tr.called[serviceID] = s
	if !try.Extra {
		s.offered++
	}
	if s.unreported[try.Address] == nil {
		s.unreported[try.Address] = &health.Report{}
	}
	s.unreported[try.Address].Add(try.Outcome.Resolve(try.Latency, s.base), max(try.Latency, minLatency))
}

// Outcomes implements [driver.Adaptive].
func (tr *Tracker) Outcomes() map[string]events.Outcomes {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	all := make(map[string]events.Outcomes, len(tr.called))
	for id, s := range tr.called {
		summary := events.Outcomes{Offered: s.offered, TimeoutMS: health.Milliseconds(s.timeout)}
		for _, address := range slices.Sorted(maps.Keys(s.unreported)) {
			summary.Nodes = append(summary.Nodes, s.unreported[address].Outcomes(s.spellings[address]))
		}
		all[id], s.offered = summary, 0
		clear(s.unreported)
	}
	clear(tr.called)
	return all
}
