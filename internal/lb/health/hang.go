package health

import "time"

// longGap is how long a node must give no answer for its next one to end a hang.
const longGap = time.Second

// HangTracker remembers when a node last began to answer again. The calls of a hang time
// out long after it is over, and must not count against the node that has healed.
type HangTracker struct{ last, resumed time.Duration }

// Answered records an answer of any kind.
func (h *HangTracker) Answered(now time.Duration) {
	if now-h.last > longGap {
		h.resumed = now
	}
	h.last = now
}

// ResumedSince reports whether the node has begun to answer again since the given time.
func (h *HangTracker) ResumedSince(sent time.Duration) bool { return h.resumed > sent }
