package record

import (
	"github.com/ballast-lb/ballast/events"
	"github.com/ballast-lb/ballast/pkg/lbr"
)

// Compact frees memory in a state that has just been decoded and will be kept, and leaves its value as it is. Decoding
// leaves a list with up to twice the room that it needs, and gives each upstream its own copy of what they have in common.
func Compact(state *events.Desired) {
	if state == nil || len(state.Upstreams) < 2 {
		return
	}
	upstreams := make([]lbr.Upstream, len(state.Upstreams))
	var previous lbr.Upstream
	for i, u := range state.Upstreams {
		u.RequestID, u.Group = shared(u.RequestID, previous.RequestID), shared(u.Group, previous.Group)
		upstreams[i], previous = u, u
	}
	state.Upstreams = upstreams
}

// shared returns the text, in the memory of the other if they are equal.
func shared(text, other string) string {
	if text == other {
		return other
	}
	return text
}
