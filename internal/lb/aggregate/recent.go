package aggregate

import "time"

// maxRecent bounds the reports remembered in one generation. In a flood, a
// repeat is recognized only if it comes within this many reports.
const maxRecent = 1 << 15

// recent remembers which reports were seen, for as long as a repeat would not
// be refused as late. It forgets by dropping the older of two generations.
type recent struct {
	young, old map[uint64]struct{}
	rotated    time.Duration
}

// add reports whether the key is new.
func (r *recent) add(key uint64) bool {
	_, inYoung := r.young[key]
	_, inOld := r.old[key]
	if inYoung || inOld {
		return false
	}
	if len(r.young) == maxRecent {
		r.young, r.old = nil, r.young
	}
	if r.young == nil {
		r.young = make(map[uint64]struct{})
	}
	r.young[key] = struct{}{}
	return true
}

func (r *recent) expire(now time.Duration) {
	if now-r.rotated > 2*maxAge {
		r.young, r.old, r.rotated = nil, r.young, now
	}
}
