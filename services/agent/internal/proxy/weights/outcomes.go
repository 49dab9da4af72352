package weights

import (
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/internal/lb/health"
)

const (
	// minLatency stands for a time that a log, which counts in milliseconds, gives as zero.
	minLatency = 500 * time.Microsecond
	// stallTime is how long a client must have waited in vain for its leaving to tell of the node.
	stallTime = time.Second
)

// Try is one attempt of a call on one node.
type Try struct {
	// Address is the node's, as hostport.Canonical spells it.
	Address string
	Outcome health.Outcome
	// Latency is the time to the answer's header. It counts only for a success.
	Latency time.Duration
	// AbandonedAfter is how long the client had waited, if it left before the node
	// answered. The outcome is then Ignored, but a node that hangs shows in no
	// other way when clients give up before the proxy does.
	AbandonedAfter time.Duration
	// Extra is set for all but one of a call's tries, so that the call is offered once.
	Extra bool
}

// OutcomeOf judges the status that a node answered with, as the client library does.
func OutcomeOf(status int) health.Outcome {
	switch {
	case status >= http.StatusInternalServerError:
		return health.Failure
	case status >= http.StatusBadRequest, status < http.StatusContinue:
		return health.Ignored
	default:
		return health.Success
	}
}

// tally is what is not yet told of one node.
type tally struct {
	byOutcome [health.Timeout + 1]int
	stalled   int
	// latency is the sum over the successes.
	latency time.Duration
}

// Count notes a try. One on a service or node that is not known is passed over.
func (tr *Tracker) Count(serviceID string, try Try) {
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
	t := s.tallies[try.Address]
	if t == nil {
		t = &tally{}
		s.tallies[try.Address] = t
	}
	t.byOutcome[try.Outcome]++
	if try.AbandonedAfter >= stallTime {
		t.stalled++
	}
	if try.Outcome == health.Success {
		t.latency += max(try.Latency, minLatency)
	}
}

// Outcomes implements [driver.Adaptive].
func (tr *Tracker) Outcomes() map[string]events.Outcomes {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	all := make(map[string]events.Outcomes, len(tr.called))
	for id, s := range tr.called {
		summary := events.Outcomes{Offered: s.offered, TimeoutMS: health.Milliseconds(s.timeout)}
		for _, address := range slices.Sorted(maps.Keys(s.tallies)) {
			summary.Nodes = append(summary.Nodes, s.tallies[address].summary(s.spellings[address]))
		}
		all[id], s.offered = summary, 0
		clear(s.tallies)
	}
	clear(tr.called)
	return all
}

func (t *tally) summary(upstream string) events.NodeOutcomes {
	successes := t.byOutcome[health.Success]
	return events.NodeOutcomes{
		Upstream:  upstream,
		Successes: successes,
		Failures:  t.byOutcome[health.Failure],
		Timeouts:  t.byOutcome[health.Timeout],
		Ignored:   t.byOutcome[health.Ignored],
		Stalled:   t.stalled,
		LatencyMS: health.Milliseconds(t.latency) / float64(max(successes, 1)),
	}
}
