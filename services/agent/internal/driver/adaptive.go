package driver

import (
	"time"

	"github.com/ballast-lb/ballast/events"
)

// Adaptive is a [Driver] that tells how calls ended, and splits calls by weights.
// Its methods may be called at any moment after Start, and never wait for an Apply.
type Adaptive interface {
	// Outcomes returns, by service id, how calls have ended since it was last
	// called. It leaves out the services of which there is nothing to tell.
	Outcomes() map[string]events.Outcomes

	// Follow takes a service's weights, which were published age ago. They never
	// change which nodes there are. If no more come, they expire by themselves.
	Follow(serviceID string, weights events.Weights, age time.Duration)
}
