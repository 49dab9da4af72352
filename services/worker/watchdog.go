package worker

import (
	"time"

	"github.com/ballast-lb/ballast/events"
)

// forgetAfter is how long results go on naming an agent that is lost.
const forgetAfter = 30 * time.Minute

// watchdog finds agents whose heartbeat has stopped.
//
// It counts only time in this term, on a clock that stands still while the store
// takes no heartbeats. So neither an outage nor an election makes an agent look dead.
type watchdog struct {
	timeout time.Duration
	agents  map[events.AgentKey]sighting
}

type sighting struct {
	presence events.Presence
	at       time.Time
}

func newWatchdog(timeout time.Duration) watchdog {
	return watchdog{timeout: timeout, agents: map[events.AgentKey]sighting{}}
}

// see reports whether the agent's liveness has changed.
func (w watchdog) see(now time.Time, presence events.Presence) bool {
	last := w.agents[presence.Agent].presence
	if presence.Sequence <= last.Sequence {
		return false
	}
	w.agents[presence.Agent] = sighting{presence, now}
	return presence.Liveness != last.Liveness
}

// overdue returns the presences that are due a lower liveness, with that liveness.
func (w watchdog) overdue(now time.Time) (found []events.Presence) {
	for _, seen := range w.agents {
		switch silence := now.Sub(seen.at); {
		case seen.presence.Liveness == events.Live && silence > w.timeout:
			seen.presence.Liveness = events.Lost
		case seen.presence.Liveness == events.Leaving && silence > w.timeout,
			seen.presence.Liveness == events.Lost && silence > forgetAfter:
			seen.presence.Liveness = events.Gone
		default:
			continue
		}
		found = append(found, seen.presence)
	}
	return found
}
