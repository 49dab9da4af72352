package driver

import (
	"time"

	"github.com/ballast-lb/ballast/events"
)

// Adaptive is a [Driver] that reports how calls ended, and balances calls by published weights. Its methods may be
// called at any time after Start, and never wait for an Apply.
type Adaptive interface {
	// Outcomes returns, by service id, how calls have ended since it was last called. It omits services with
	// nothing to report.
	Outcomes() map[string]events.Outcomes

	// Follow sets a service's weights, which were published age ago. Weights never add or remove a node, and they
	// expire unless they are published again. A driver that only reports outcomes gets them too, because their
	// latency tells it whether a client that left had waited too long.
	Follow(serviceID string, weights events.Weights, age time.Duration)
}
