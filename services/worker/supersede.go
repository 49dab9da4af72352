package worker

import (
	"slices"
	"time"

	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/services/internal/record"
)

// supersedes reports whether an agent's presence shows that an earlier one cannot be routing.
//
// Each case needs the earlier agent to have been silent since the later one began. So if
// the evidence misleads, the earlier agent's next heartbeat brings it back, and it stays.
func supersedes(later, earlier events.Presence) bool {
	switch {
	case later.Agent == earlier.Agent:
		return false
	case later.Socket != "" && later.Socket == earlier.Socket && earlier.SeenAt.Before(later.BoundAt):
		return !mayBeDraining(earlier, later.SeenAt)
	case later.Agent.Instance == earlier.Agent.Instance:
		// The agent has moved to another group. In the first release, copies shared an instance.
		return !later.Since.IsZero() && earlier.SeenAt.Before(later.SeenAt)
	default:
		stopped := earlier.Liveness == events.Lost || earlier.Liveness == events.Gone
		return stopped && slices.Contains(later.Replaces, earlier.Agent.Instance) && later.Name == earlier.Name && earlier.SeenAt.Before(later.Since)
	}
}

// mayBeDraining reports whether an agent that has closed its port may still have calls open, at a time on its own clock.
func mayBeDraining(agent events.Presence, now time.Time) bool {
	if agent.Diverged != "" && agent.Liveness == events.Lost {
		// It reports itself as lost while it stops, so only its silence shows that it has ended.
		return now.Sub(agent.SeenAt) < record.DivergedSilence
	}
	return agent.Liveness == events.Leaving
}

// superseded returns the agents that a later one has replaced, each as retired.
func (w watchdog) superseded() (found []events.Presence) {
	// Sockets and instances are both random or hashed, so they can share an index.
	claims := map[string][]*events.Presence{}
	for _, seen := range w.agents {
		if later := seen.presence; later.Liveness != events.Gone {
			for _, claim := range append([]string{later.Socket, later.Agent.Instance}, later.Replaces...) {
				claims[claim] = append(claims[claim], &later)
			}
		}
	}
	delete(claims, "")
	for _, seen := range w.agents {
		earlier := seen.presence
		replaces := func(later *events.Presence) bool { return supersedes(*later, earlier) }
		if !earlier.Retired && (slices.ContainsFunc(claims[earlier.Socket], replaces) || slices.ContainsFunc(claims[earlier.Agent.Instance], replaces)) {
			found = append(found, earlier.AsRetired())
		}
	}
	return found
}
