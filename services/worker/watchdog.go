package worker

import (
	"time"

	"github.com/ballast-lb/ballast/events"
)

// watchdog finds agents whose heartbeat has stopped.
//
// It counts only time in this term, on a clock that stops while the store cannot
// take heartbeats. So neither an outage nor an election makes an agent look dead.
// A cut that affects only some brokers does not stop that clock, so [term.giveUp] checks for one.
type watchdog struct {
	timeout time.Duration
	// drainTimeout is how long a leaving agent may have calls open, even if it is cut off.
	drainTimeout time.Duration
	agents       map[events.AgentKey]lastSeen
}

type lastSeen struct {
	presence events.Presence
	at       time.Time
}

func newWatchdog(timeout, drainTimeout time.Duration) watchdog {
	return watchdog{timeout: timeout, drainTimeout: drainTimeout, agents: map[events.AgentKey]lastSeen{}}
}

// observe records a presence, and reports whether the agent's liveness has changed.
func (w watchdog) observe(now time.Time, presence events.Presence) bool {
	last := w.agents[presence.Agent].presence
	if presence.Sequence <= last.Sequence {
		return false
	}
	w.agents[presence.Agent] = lastSeen{presence, now}
	return presence.Liveness != last.Liveness
}

// overdue returns the agents that have been silent for too long, each with its new liveness.
// A lost agent stays lost, because no length of silence shows that its proxy has stopped.
func (w watchdog) overdue(now time.Time) (found []events.Presence) {
	for _, seen := range w.agents {
		switch silence := now.Sub(seen.at); {
		case seen.presence.Liveness == events.Live && silence > w.timeout:
			seen.presence.Liveness = events.Lost
		case seen.presence.Liveness == events.Leaving && silence > max(w.timeout, w.drainTimeout):
			seen.presence.Liveness = events.Gone
		default:
			continue
		}
		found = append(found, seen.presence)
	}
	return found
}
