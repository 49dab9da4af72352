package health

import "time"

// longGap is how long a node must give no answer for its next one to end a hang.
const longGap = time.Second

// Answers remembers when a node last began to answer again. The calls of a hang time
// out long after it is over, and must not count against the node that has healed.
type Answers struct{ last, resumed time.Duration }

// Add records an answer of any kind.
func (a *Answers) Add(now time.Duration) {
	if now-a.last > longGap {
		a.resumed = now
	}
	a.last = now
}

// ResumedSince reports whether the node has begun to answer again since the given time.
func (a *Answers) ResumedSince(sent time.Duration) bool { return a.resumed > sent }
